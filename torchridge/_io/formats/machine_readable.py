"""The fixed-width tables of the CDS and the AAS journals, whose columns a byte-by-byte description gives."""

import fnmatch
import re
import warnings
from collections.abc import Iterable
from itertools import takewhile

from torchridge._errors import InputError
from torchridge._io.formats.memory import from_table
from torchridge._io.formats.raw import RawTable
from torchridge._limits import check_rows

_HEADING = re.compile(r"\s*Byte-by-byte Description of file:?\s*(.*)", re.IGNORECASE)
_RULE = re.compile(r"(?:-{6,}|={6,})\s*")


def is_described(lines: Iterable[str]) -> bool:
    return any(map(_HEADING.match, lines))


def description(lines: list[str], name: str | None = None) -> list[str] | None:
    """The heading, its three rules and the columns between them: the first such, or that of the named file."""
    for number, line in enumerate(lines):
        match = _HEADING.match(line)
        if match and (name is None or any(fnmatch.fnmatch(name, each) for each in re.split(r"[\s,]+", match[1]))):
            rules = [place for place, text in enumerate(lines[number:], number) if _RULE.fullmatch(text)][:3]
            if len(rules) < 3:
                raise InputError("its byte-by-byte description is truncated; download it again")
            return [text for text in lines[number : rules[-1] + 1] if text.strip()]
    return None


def machine_readable(lines: list[str], described: list[str] | None = None) -> RawTable:
    """From a whole table's lines, or from only its rows and the description of a ReadMe."""
    from astropy.io import ascii

    lines = [line.rstrip("\r\n\x1a") for line in lines]
    rows = [line for line in takewhile(lambda line: not _RULE.fullmatch(line), reversed(lines)) if line.strip()][::-1]
    if not rows or rows[0].startswith("(End)"):
        raise InputError("it describes tables, but holds no rows; give the data file, with this ReadMe beside it")
    check_rows(len(rows))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of units that astropy does not know.
        try:
            read = ascii.read([*(described or description(lines) or []), *rows], format="cds", guess=False)
        except (ValueError, IndexError) as error:
            reason = " ".join(str(error).split())[:100]
            raise InputError(
                f"its rows do not fit its byte-by-byte description ({reason}); download it again"
            ) from error
    return from_table(read)
