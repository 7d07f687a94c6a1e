"""Write the table of options out for type checkers and for the manual. Run it after any change of `_options.py`."""

import dataclasses
import re
from pathlib import Path

from torchridge._options import (
    CLASSIFY_GROUPS,
    EVERY_GROUP,
    FIND_GROUPS,
    MEASURE_GROUPS,
    SUITE_GROUPS,
    SURVEY_GROUPS,
    describe,
    flag,
)

ROOT = Path(__file__).resolve().parents[1]
_HEAD = '''"""The options for type checkers and editors. scripts/write_options.py writes this from `_options`."""

from typing import Any, Literal, TypedDict

from numpy.typing import ArrayLike
'''


def _name(group: type) -> str:
    return group.__name__.replace("Options", "Keywords")


def _keyword_type(field: dataclasses.Field) -> str:
    """None is taken by all, and stands for the default."""
    parsed = getattr(field.type, "__name__", str(field.type)).removesuffix(" | None")
    accepted = field.metadata["accepts"] or ("ArrayLike" if "tuple" in parsed else parsed)
    return accepted if accepted == "Any" else f"{accepted} | None"


def keywords() -> str:
    classes = [
        f"class {_name(group)}(TypedDict, total=False):\n"
        + "".join(f"    {field.name}: {_keyword_type(field)}\n" for field in dataclasses.fields(group))
        for group in EVERY_GROUP
    ]
    calls = {
        "Find": FIND_GROUPS,
        "Survey": SURVEY_GROUPS,
        "Suite": SUITE_GROUPS,
        "Classifying": CLASSIFY_GROUPS,
        "Measuring": MEASURE_GROUPS,
    }
    for name, groups in calls.items():
        classes.append(f"class {name}Keywords({', '.join(map(_name, groups))}):\n    pass\n")
    return "\n\n".join([_HEAD, *classes])


def manual(page: str) -> str:
    """The page, with the table under each group's heading written anew."""
    for group in EVERY_GROUP:
        rows = ["| option | value | meaning |\n| --- | --- | --- |\n"] + [
            f"| `{flag(field.name)}` | {field.metadata['placeholder'].replace('|', ', ')} | {describe(field)} |\n"
            for field in dataclasses.fields(group)
        ]
        table = re.compile(r"(^\|.*\n)+", re.MULTILINE).search(page, page.index(f"## {group.__doc__}\n"))
        page = page[: table.start()] + "".join(rows) + page[table.end() :]
    return page


def files() -> dict[Path, str]:
    page = ROOT / "docs" / "options.md"
    return {ROOT / "torchridge" / "_keywords.py": keywords(), page: manual(page.read_text(encoding="utf-8"))}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text, encoding="utf-8")
