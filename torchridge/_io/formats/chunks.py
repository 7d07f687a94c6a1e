"""Simulations' files that are split into numbered chunks."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from torchridge._errors import InputError

_NUMBERED = re.compile(r"(.*\.)(\d+)(\.h(?:df)?5)?", re.IGNORECASE)
# Rockstar's and AHF's parallel outputs, whose headers do not say how many there are.
_HALO_CHUNKS = (re.compile(r"(halos_.*\.)(\d+)(\.ascii)"), re.compile(r"(.*\.)(\d{4})(\.z\d+\.\d+\.AHF_halos)"))


def announced_chunks(path: Path, count: int, wanted: bool, alerts: list[str], notes: list[str]) -> list[Path]:
    """Those to read, in order, of a file whose header says that it is one of `count`."""
    if count <= 1:
        return [path]
    if not wanted:
        notes.append(f"read only this one of {count} files")
        return [path]
    match = _NUMBERED.fullmatch(path.name)
    found = _siblings(path, match) if match and int(match[2]) < count else {0: path}
    present = [found[number] for number in sorted(found) if number < count]
    if len(present) < count:
        alerts.append(
            f"it is split into {count} files, of which {count - len(present)} are missing, so it is not whole; "
            "put them all, unpacked, in one folder"
        )
    if len(present) > 1:
        notes.append(f"read {len(present)} files as one, from {present[0].name} to {present[-1].name}")
    return present


def halo_chunks(path: Path, wanted: bool, alerts: list[str], notes: list[str]) -> list[Path]:
    """Those to read, in order, of a text file that may be one of a halo finder's many."""
    match = next(filter(None, (pattern.fullmatch(path.name) for pattern in _HALO_CHUNKS)), None)
    if not (match and wanted):
        return [path]
    found = _siblings(path, match)
    if missing := max(found) + 1 - len(found):
        alerts.append(
            f"at least {missing} of its {max(found) + 1} files are missing, so it is not whole; put them in one folder"
        )
    present = [found[number] for number in sorted(found)]
    notes += [f"read {len(present)} files as one, from {present[0].name} to {present[-1].name}"] * (len(present) > 1)
    return present


@contextlib.contextmanager
def naming(chunk: Path, chunks: list[Path]) -> Iterator[None]:
    """Whatever goes wrong within names the chunk, if there are several."""
    try:
        yield
    except (OSError, ValueError, KeyError) as error:
        if len(chunks) == 1:
            raise
        reason = (
            str(error) if isinstance(error, InputError) else "it is damaged or truncated; download or copy it again"
        )
        raise InputError(f"in its chunk {chunk.name}: {reason}") from error


def _siblings(path: Path, match: re.Match[str]) -> dict[int, Path]:
    like = re.compile(rf"{re.escape(match[1])}(\d+){re.escape(match[3] or '')}")
    return {int(own[1]): each for each in sorted(path.parent.iterdir()) if (own := like.fullmatch(each.name))} | {
        int(match[2]): path
    }
