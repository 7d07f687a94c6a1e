"""The web in three dimensions, as one HTML file that needs nothing else."""

import base64
import html
import json
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._io.atomic import atomic_text, check_target
from torchridge._io.formats.raw import optional
from torchridge._io.results.file import Result
from torchridge._plot.page.scene import make_scene

_MOST_BYTES = 15_000_000
_SPARE_BYTES = 200_000  # For the title, the guides, the notes and the names of columns.
_LONGEST_TITLE = 2000


def is_page(path: Path) -> bool:
    return path.suffix.lower() in (".html", ".htm")


def plotly_script() -> str:
    return str(optional("plotly.offline", "plot", "a page in 3-D").get_plotlyjs())


def write_page(
    result: Result, path: Path, shell: int | None, slab: Any, title: str | None, fingers: bool, overwrite: bool
) -> None:
    check_target(path, overwrite)
    if title and len(title) > _LONGEST_TITLE:
        raise InputError(f"the title has {len(title):,} characters, over the limit of {_LONGEST_TITLE:,}; shorten it")
    frame, script = ((resources.files(__name__) / name).read_text("utf-8") for name in ("page.html", "page.js"))
    plotly = plotly_script()
    room = _MOST_BYTES - _SPARE_BYTES - len((frame + script + plotly).encode())
    scene, caption = make_scene(result, shell, slab, fingers, room * 3 // 4)  # Base 64 takes four bytes for three.
    shown = "".join(char if char.isprintable() else " " for char in (caption if title is None else title))
    # With no "<" in it, no text can end the script that holds it.
    data = json.dumps(scene, default=_packed, allow_nan=False).replace("<", "\\u003c")
    with atomic_text(path, overwrite) as file:
        file.write(Template(frame).substitute(title=html.escape(shown), scene=data, plotly=plotly, script=script))


def _packed(array: np.ndarray) -> dict[str, str]:
    kind = "f4" if array.dtype.kind == "f" else "i4"
    return {"dtype": kind, "bytes": base64.b64encode(array.astype(f"<{kind}").tobytes()).decode()}
