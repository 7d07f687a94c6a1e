"""The encodings in which people save text."""

import codecs
from pathlib import Path
from typing import TextIO

from torchridge._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_text(path: Path, encoding: str | None = None) -> TextIO:
    """In the encoding given or else found, with any line ends."""
    return path.open(encoding=encoding or _detect_encoding(path), errors="replace")


def _detect_encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(2**16)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    if even or odd:
        raise InputError("it is binary, in no format that can be read; save it as FITS or as text")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"  # The choice affects only names and remarks: digits are the same in every code page.
    return "utf-8-sig"
