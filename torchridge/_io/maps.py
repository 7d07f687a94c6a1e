"""Maps from files: FITS images, cubes and HEALPix tables, `.npy` and HDF5."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torchridge._errors import InputError
from torchridge._io.catalog import load_catalog
from torchridge._io.formats.binary import open_fits
from torchridge._io.formats.hdf5 import check_sources, is_hdf5
from torchridge._io.formats.hdf5_header import Header
from torchridge._io.formats.healpix import healpix_frame, is_explicit, stored_pixels
from torchridge._io.formats.raw import optional
from torchridge._io.formats.sources import reading
from torchridge._io.images import read_image
from torchridge._limits import check_pixels
from torchridge._maps.map import Map, as_numpy
from torchridge._maps.pixels import healpix_nside
from torchridge._options import MapOptions, ReadOptions, build

_T = TypeVar("_T")
_LEAST_SIDE, _LONGEST = 32, 4  # A bare array with a shorter side, or a higher ratio of sides, may well be a table.


def read_map(
    path: str | os.PathLike[str],
    *,
    table: Any = None,
    field: Any = None,
    planes: Any = None,
    pixel: Any = None,
    origin: Any = None,
    box: Any = None,
    unit: str | None = None,
    wcs: Any = None,
    healpix: str | None = None,
    frame: str | None = None,
    mask: Any = None,
    noise: Any = None,
    batch: bool | None = None,
) -> Map:
    """Read an image, a cube or a HEALPix map from FITS, `.npy` or HDF5, which may be compressed.

    Args:
        path: The file.
        table: The HDU, by name or number, or the HDF5 path. By default, the first that holds a map.
        field: The column of a HEALPix table, by name or by number from 1, or the plane of a FITS image. By default,
            the first; but a cube with a velocity or frequency axis is read whole.
        planes: The first and the last of a FITS cube's planes to sum, counted from 1.
        pixel, origin, box, unit, wcs: Where a flat map's or an image's pixels are, as for `Map`. By default, as the
            file states.
        healpix, frame: A HEALPix map's order and frame, as for `Map`. By default, as the file states.
        mask, noise, batch: As for `Map`.

    Returns:
        A `Map` whose `values` are the array as it is stored. In FITS, x is the array's last axis.

    Example:
        >>> np.save("cube.npy", np.ones((16, 16, 16)))
        >>> tr.read_map("cube.npy", box=100).values.shape
        (16, 16, 16)
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_map takes a file's name, not {type(path).__name__}; give an array to Map")
    given = {"pixel": pixel, "origin": origin, "box": box, "unit": unit, "wcs": wcs, "healpix": healpix}
    given |= {"frame": frame, "mask": mask, "noise": noise, "batch": batch}
    notes, settings = list[str](), {name: value for name, value in given.items() if value is not None}
    with reading(Path(path)) as plain:
        kind, choice = _kind(plain), None if table is None else str(table)
        if kind == "fits":
            image = _from_fits(plain, choice, field, build(MapOptions, {"planes": planes}).planes, settings, notes)
        elif kind is None:
            raise InputError("it is no FITS, .npy or HDF5 file; save the map as one of those")
        elif field is not None or planes is not None or (kind == "npy" and choice):
            raise InputError("it has no such parts to choose among; leave out --field, --planes and --table")
        elif kind == "npy":
            check_pixels(np.load(plain, mmap_mode="r", allow_pickle=False).size)
            image = Map(np.load(plain, allow_pickle=False), **settings)
        else:
            image = _from_hdf5(plain, choice, settings, notes)
        if kind != "fits" and len(image._pixels.shape) == 1 and not settings.keys() >= {"healpix", "frame"}:
            notes.append(f"a bare array states no order or frame, so it is taken as {image._pixels}")
    image._source, image._notes = os.fspath(path), notes + image._notes
    return image


def open_map(source: Any, options: ReadOptions, own: MapOptions) -> Map:
    """From a file, an array or a `Map`."""
    if isinstance(source, str | os.PathLike):
        image = read_map(source, table=options.table, field=own.field, planes=own.planes, frame=options.frame)
    elif options.table or own.field or own.planes or (options.frame and isinstance(source, Map)):
        raise InputError("the map is already read; give --table, --field, --planes and --frame to read_map")
    else:
        image = source if isinstance(source, Map) else Map(source, frame=options.frame)
    if options.missing:
        values = as_numpy(image.values)
        image = image._with(
            values=np.where(
                np.isin(values, np.array(options.missing).astype(np.result_type(values, 1.0))), np.nan, values
            )
        )
    return image


def catalogue_or_map(source: Any, options: ReadOptions, own: MapOptions, read: Callable[[], _T]) -> _T | None:
    """What `read` makes of a catalogue, or None if the source is a map. A file that holds both is a catalogue."""
    if (
        isinstance(source, Map)
        or own.map
        or (
            own.map is None
            and (own.field or own.planes or own.noise is not None)
            and _holds_only_a_map(source, options)
        )
    ):
        return None
    if own.field is not None or own.planes or own.noise is not None:
        raise InputError("--field, --planes and --noise are for maps; leave them out, or give --map")
    try:
        return read()
    except InputError:
        if own.map is None and _holds_only_a_map(source, options):
            return None
        raise


def _holds_only_a_map(source: Any, options: ReadOptions) -> bool:
    """Whether this is a file that plainly holds a map, and no catalogue that these options can read."""
    of_maps = ReadOptions(table=options.table, frame=options.frame, missing=options.missing)
    if options != of_maps or not (isinstance(source, str | os.PathLike) and Path(source).is_file()):
        return False
    try:
        with reading(Path(source)) as plain:
            if not _seems_a_map(plain):
                return False
    except InputError:
        return False
    with contextlib.suppress(InputError):
        load_catalog(source, options)
        return False
    return True


def _kind(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(2048)
    kinds = {"fits": start.startswith(b"SIMPLE  ="), "npy": start.startswith(b"\x93NUMPY"), "hdf5": is_hdf5(start)}
    return next((kind for kind, is_so in kinds.items() if is_so), None)


def _seems_a_map(path: Path) -> bool:
    kind = _kind(path)
    if kind == "fits":
        return bool(_fits_maps(path))
    shapes = [np.load(path, mmap_mode="r", allow_pickle=False).shape] if kind == "npy" else []
    return any(map(_is_plainly_a_map, list(_hdf5_arrays(path).values()) if kind == "hdf5" else shapes))


def _is_plainly_a_map(shape: tuple[int, ...]) -> bool:
    if len(shape) == 1:
        return (healpix_nside(shape[0]) or 0) >= _LEAST_SIDE / 2
    return (len(shape) == 3 and min(shape) > 3) or (
        len(shape) == 2 and min(shape) >= max(_LEAST_SIDE, max(shape) / _LONGEST)
    )


def _chosen(labels: dict[str, str], choice: str | None, notes: list[str], option: str = "--table") -> str:
    """The key of a map, which may go by its key or its label."""
    listing = ", ".join(label or key for key, label in list(labels.items())[:12])
    if not labels:
        raise InputError("it holds no image, cube or HEALPix map; read a catalogue without --map")
    if choice is None:
        notes += [f"the first of the maps {listing} was read; {option} chooses another"] * (len(labels) > 1)
        return next(iter(labels))
    for key, label in labels.items():
        if choice.lower().strip("/") in (key.lower(), label.lower()):
            return key
    raise InputError(f"it holds no map {choice!r}; give {option} one of {listing}")


def _fits_maps(path: Path) -> dict[str, tuple[str, int]]:
    """By their numbers, the names and sizes, from the headers alone."""
    from astropy.io import fits

    found = {}
    with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as hdus:
        for number, hdu in enumerate(hdus):
            if hdu.is_image and sum(side > 1 for side in hdu.shape) > 1:
                found[str(number)] = hdu.name, math.prod(hdu.shape)
            elif not hdu.is_image and _ordering(hdu.header) in ("ring", "nested", "nest"):
                found[str(number)] = hdu.name, 12 * int(hdu.header.get("NSIDE", 0)) ** 2
    return found


def _ordering(header: Any) -> str:
    return str(header.get("ORDERING", "")).strip().lower()


def _from_fits(
    path: Path,
    choice: str | None,
    field: Any,
    planes: tuple[int, ...] | None,
    settings: dict[str, Any],
    notes: list[str],
) -> Map:
    maps = _fits_maps(path)
    number = _chosen({key: name for key, (name, _) in maps.items()}, choice, notes)
    check_pixels(maps[number][1])
    with open_fits(path) as hdus:
        hdu = hdus[int(number)]
        if not hdu.is_image:
            if planes:
                raise InputError("a HEALPix table has no planes; leave out --planes")
            stated = healpix_frame(hdu.header)
            notes += ["it states no frame, so ICRS is assumed; --frame gives another"] * (
                not (stated or "frame" in settings)
            )
            own: dict[str, Any] = {"healpix": _ordering(hdu.header), "frame": stated}
            return Map(_healpix_values(hdu, field, notes), **own | settings)
        return read_image(hdu, hdus, field, planes, settings, notes)


def _healpix_values(hdu: Any, field: Any, notes: list[str]) -> np.ndarray:
    skipped = is_explicit(hdu)
    labels = {str(number): name for number, name in enumerate(hdu.columns.names[skipped:], 1)}
    number = _chosen(labels, None if field is None else str(field), notes, "--field")
    column, is_known, index, count = stored_pixels(hdu, int(number) - 1 + skipped)
    if is_known is None and isinstance(index, slice) and len(column) == count:
        return column.astype(column.dtype.newbyteorder("="))
    values = np.full(count, np.nan, np.promote_types(column.dtype, np.float32))
    values[index] = column if is_known is None else np.where(is_known, column, np.nan)
    return values


def _hdf5_arrays(path: Path) -> dict[str, tuple[int, ...]]:
    h5py, found = optional("h5py", "hdf5"), {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "fiub" and item.ndim:
            found[name] = item.shape

    with h5py.File(path) as file:
        file.visititems(note)
    return found


def _from_hdf5(path: Path, choice: str | None, settings: dict[str, Any], notes: list[str]) -> Map:
    arrays = _hdf5_arrays(path)
    likely = [name for name, shape in arrays.items() if _is_plainly_a_map(shape)] or [
        name for name, shape in arrays.items() if len(shape) > 1
    ]
    name = _chosen(dict.fromkeys(arrays if choice else likely, ""), choice, notes)
    check_pixels(math.prod(arrays[name]))
    with (h5py := optional("h5py", "hdf5")).File(path) as file:
        check_sources(h5py, file[name])
        values, header = file[name][()], Header(file, name)
    box, unit = header.box, header.length_unit
    is_cube = values.ndim in (2, 3) and box and not settings.keys() & {"pixel", "wcs", "healpix", "batch"}
    image = Map(values, **({"box": box[: values.ndim], "unit": unit} if is_cube and box else {}) | settings)
    image._cosmology = header.cosmology
    return image
