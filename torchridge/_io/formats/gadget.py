"""The binary snapshots of Gadget-2 to Gadget-4, with or without labels on their blocks, in either byte order."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.cosmology import stated_cosmology
from torchridge._io.formats.chunks import announced_chunks, naming
from torchridge._io.formats.raw import RawTable, choose_table, from_columns
from torchridge._limits import check_rows
from torchridge._options import ReadOptions

_LABEL_BYTES, _MOST_TYPES = 8, 16
_START_BYTES = 512


def _gadget4_header(types: int, tail: int) -> np.dtype:
    """It has as many types as it was compiled for. Later versions end with two counts of merger trees."""
    formats = [("i8", (types,)), ("f8", (types,)), "f8", "i4"]
    offsets = [0, 16 * types, 24 * types + 16, 24 * types + 24]
    return _header(["counts", "masses", "box", "files"], formats, offsets, 24 * types + 32 + tail)


def _header(names: list[str], formats: list[Any], offsets: list[int], size: int) -> np.dtype:
    return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": size})


_GADGET2_HEADER = _header(
    ["counts", "masses", "files", "box", "matter", "dark_energy", "little_h"],
    [("u4", 6), ("f8", 6), "i4", "f8", "f8", "f8", "f8"],
    [0, 24, 124, 128, 136, 144, 152],
    256,
)
_HEADERS = {
    header.itemsize: header
    for header in (
        _GADGET2_HEADER,
        *(_gadget4_header(types, tail) for types in range(2, _MOST_TYPES) for tail in (0, 16)),
    )
}  # By their sizes, which differ.
# In the order of the blocks, under their names in HDF5 snapshots: each one's label, kind of number and width.
_BLOCKS = {
    "Coordinates": ("POS", "f", 3),
    "Velocities": ("VEL", "f", 3),
    "ParticleIDs": ("ID", "u", 0),
    "Masses": ("MASS", "f", 0),
}


class _Chunk(NamedTuple):
    path: Path
    order: str  # Of bytes.
    header: np.void
    blocks: dict[str, tuple[int, int]]  # By label, the offset and the size.


def byte_order(start: bytes) -> str | None:
    """That of a snapshot which begins so, or None if it is none."""
    for order in "<>":
        size = int.from_bytes(start[:4], "little" if order == "<" else "big")
        if (size == _LABEL_BYTES and start[4:8] == b"HEAD") or (
            size in _HEADERS and start[size + 4 : size + 8] == start[:4]
        ):
            return order
    return None


def gadget(path: Path, options: ReadOptions) -> RawTable:
    header, alerts, notes = _scan(path).header, list[str](), list[str]()
    paths, chunks = announced_chunks(path, int(header["files"]), options.chunks, alerts, notes), []
    for each in paths:
        with naming(each, paths):
            chunks.append(_scan(each))
    counts = np.sum([chunk.header["counts"].astype(np.int64) for chunk in chunks], axis=0)
    kinds = {str(number): f"PartType{kind}" for number, kind in enumerate(np.flatnonzero(counts), 1)}
    number, others = choose_table(kinds, options.table)
    check_rows(int(counts[kind := int(kinds[number].removeprefix("PartType"))]))
    holders = [chunk for chunk in chunks if chunk.header["counts"][kind]]
    present = [
        name
        for name, (label, *_) in _BLOCKS.items()
        if label in holders[0].blocks or (name == "Masses" and header["masses"][kind])
    ]
    table = from_columns({name: (partial(_column, holders, kind, name), _BLOCKS[name][2], "") for name in present})
    table.box, table.notes, table.alerts = (
        (float(header["box"]),) if 0 < header["box"] < np.inf else None,
        others + notes,
        alerts,
    )
    if header.dtype.itemsize == _GADGET2_HEADER.itemsize:
        table.cosmology = stated_cosmology(*(float(header[name]) for name in ("little_h", "matter", "dark_energy")))
    return table


def _scan(path: Path) -> _Chunk:
    """Each block is a Fortran record, with its size before and after it."""
    records, labels, length = list[tuple[int, int]](), list[str](), path.stat().st_size
    with path.open("rb") as file:
        order = byte_order(start := file.read(_START_BYTES))
        is_labelled, place = start[4:8] == b"HEAD", 0
        while order and place < length:
            file.seek(place)
            marker = file.read(4)
            size = int.from_bytes(marker, "little" if order == "<" else "big")
            label = file.read(4)
            file.seek(place + 4 + size)
            if file.read(4) != marker:
                break
            if is_labelled and len(labels) == len(records):
                labels.append(label.decode("latin-1").strip())
            else:
                records.append((place + 4, size))
            place += size + 8
    if order is None or place != length or not records or records[0][1] not in _HEADERS:
        raise InputError("it is a truncated or damaged Gadget snapshot; download or copy it again")
    header = np.fromfile(path, _HEADERS[records[0][1]].newbyteorder(order), 1, offset=records[0][0])[0]  # type: ignore[arg-type]
    if header["counts"].any() and len(records) < 2:
        raise InputError("it is a truncated Gadget snapshot, with no positions; download or copy it again")
    has_masses = bool(((header["masses"] == 0) & (header["counts"] > 0)).any())
    labels = labels or ["HEAD", *(label for label, *_ in _BLOCKS.values())][: 4 + has_masses]
    return _Chunk(path, order, header, dict(zip(labels, records, strict=False)))


def _column(chunks: list[_Chunk], kind: int, name: str) -> np.ndarray:
    (label, number, width), parts = _BLOCKS[name], []
    for chunk in chunks:
        counts = chunk.header["counts"].astype(np.int64) * (width or 1)
        if name == "Masses" and chunk.header["masses"][kind]:
            parts.append(np.full(counts[kind], chunk.header["masses"][kind]))
            continue
        counts *= chunk.header["masses"] == 0 if name == "Masses" else 1
        offset, size = chunk.blocks.get(label, (0, 0))
        if size not in (2 * counts.sum(), 4 * counts.sum(), 8 * counts.sum()):
            raise InputError(
                f"the block {label} of {chunk.path.name} is truncated, or does not fit its header; copy it again"
            )
        step = size // counts.sum()
        parts.append(
            np.fromfile(
                chunk.path, f"{chunk.order}{number}{step}", counts[kind], offset=offset + step * counts[:kind].sum()
            )
        )
    values = np.concatenate(parts)
    return values.reshape(-1, width) if width else values
