"""A survey's folder: a manifest of what it is for, one file for each finished shell, and the catalogue."""

import contextlib
import json
from pathlib import Path
from typing import Any

from torchridge._errors import InputError
from torchridge._io.atomic import PARTIAL, atomic_text, check_target, write_error
from torchridge._io.results.file import check_version
from torchridge._options import PATH_OPTIONS, ReadOptions, RecipeOptions, ShellOptions, flag, is_word, names
from torchridge._pipeline.inputs import plain_options

FOLDER_VERSION = 1
# These do not change the answer, or do so only through the data, whose digests are compared.
_FREE_OPTIONS = {
    "device",
    "backend",
    "mask_frame",
    "bootstrap_batch",
    "randoms_weight",
    *PATH_OPTIONS,
    *names(ReadOptions),
} - {"z_range"}


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self.catalog = path, path / "catalog.fits"
        self._manifest, self._shells = path / "survey.json", path / "shells"

    def shell(self, number: int) -> Path:
        return self._shells / f"shell_{number:04d}.fits"

    def claim(self, meta: dict[str, Any], overwrite: bool) -> None:
        """Make the folder this run's, or check that it is already."""
        manifest = manifest_of(meta, FOLDER_VERSION)
        try:
            self._shells.mkdir(parents=True, exist_ok=True)
            if overwrite:  # The manifest goes last, so that a kill midway cannot adopt old shells.
                for stale in (self.catalog, *self._shells.glob("shell_*.fits"), self._manifest):
                    stale.unlink(missing_ok=True)
        except OSError as error:
            raise write_error(self.path, error) from error
        if self._manifest.exists():
            if fault := conflict(self._manifest, manifest):
                raise InputError(f"{fault}; choose another folder, or give --overwrite to start again")
        elif self.catalog.exists() or any(self._shells.glob("shell_*.fits")):
            raise InputError(
                f"{self.path} holds results but no survey.json; choose another folder, or give --overwrite"
            )
        else:
            with atomic_text(self._manifest, overwrite=False) as file:
                json.dump(manifest, file, indent=2)
        if not self.catalog.exists():
            check_target(self._shells / "probe", overwrite=True)

    def tidy(self) -> None:
        """Remove what a killed run left half written."""
        for partial in (*self.path.glob(f".*{PARTIAL}"), *self._shells.glob(f".*{PARTIAL}")):
            if partial.name.startswith((".shell_", ".catalog.fits.", ".survey.json.", ".probe.")):
                with contextlib.suppress(OSError):
                    partial.unlink()


def conflict(path: Path, manifest: dict[str, Any]) -> str | None:
    """Why a run with this manifest cannot go on in the folder that has the one at `path`."""
    try:
        old = json.loads(path.read_text(encoding="utf-8"))
        check_version(old["format"], manifest["format"])
        fault = _differences(old, manifest)
    except (ValueError, KeyError, TypeError) as error:
        return f"{path} cannot be read ({error})"
    return fault and f"{path.parent} was begun with {fault}"


def manifest_of(meta: dict[str, Any], version: int) -> dict[str, Any]:
    """All that decides a run's answer."""
    return {"format": version, "digests": meta["digests"], "rows": meta["rows"], "options": _deciding(meta["options"])}


def _differences(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    # An option that came after the folder was begun had its default then.
    defaults = _deciding(plain_options(RecipeOptions(), ShellOptions()))
    before, now = defaults | dict(old["options"]), defaults | new["options"]
    changes = [
        f"{flag(name)} was {before.get(name)}, and is {now.get(name)}"
        for name in sorted(before | now)
        if before.get(name) != now.get(name)
    ]
    if changes:
        return f"other options ({'; '.join(changes)})"
    return None if (old["digests"], old["rows"]) == (new["digests"], new["rows"]) else "other data"


def _deciding(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in _FREE_OPTIONS or is_word(name, value)}
