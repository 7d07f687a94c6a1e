"""Alignments of vectors and of position angles with the filaments, and flows about them."""

import math
from typing import Any

import numpy as np

from torchridge._api.measuring.choices import Binned, Layer, Request, as_table, in_bins, layers_of, locate
from torchridge._api.measuring.rows import Rows, read_rows
from torchridge._api.tables import Measurement
from torchridge._errors import InputError
from torchridge._geometry.celestial import Frame
from torchridge._geometry.rows import dot, norm, unit
from torchridge._io.coordinates import Columns
from torchridge._io.fits_units import fits_unit
from torchridge._io.formats.names import speed_unit
from torchridge._io.lengths import in_radians
from torchridge._measure.flows import measure_flows
from torchridge._measure.jackknife import Estimate, mean_of
from torchridge._measure.projection import sky_frames
from torchridge._pipeline.windows import typical_bandwidth

_FRAMES = ("icrs", "fk5", "fk4", "galactic", "supergalactic", "ecliptic")
_SHUFFLED_ROWS, _MOST_SHUFFLES = 500_000, 50
_ENOUGH_ANGLES = 30  # So many in degrees do not all lie under 2 pi by chance.
_BLOCK = 0.5  # Bandwidths.


def alignment(request: Request, vectors: Any, catalog: Any, frame: str | None) -> Measurement:
    wanted = {"vectors": vectors, "by": request.options.by}
    rows = read_rows(request.result, request.window, catalog, request.reading, wanted)
    given, rotation = rows.columns["vectors"], _rotation(request, rows, frame)
    if is_angle := given.values.ndim == 1:
        _check_angles(request, given.values, given.unit)
    else:
        _check_vectors(request, given.values, "vectors", "or, on the sky, one position angle")
        if in_radians(given.unit):
            raise InputError(f"the vectors are in {given.unit}, so they are angles; give their Cartesian components")
        rows = rows.take(norm(given.values) > 0)  # No vector has no direction.
    binned = in_bins(request, rows, locate(request, layers_of(request), rows, request.bins.reach))
    values, spine = binned.rows.columns["vectors"].values, binned.offsets.direction.astype(float)
    if (
        request.coordinates.on_sky
    ):  # Each row's own east, north and up, in which a shuffle keeps any bias of the observer's.
        axes = sky_frames(unit(binned.rows.placed) @ rotation.T)
        spine = np.einsum("nij,nj->ni", axes, spine @ rotation.T)
        values = values if is_angle else np.einsum("nij,nj->ni", axes, values)
    if is_angle:
        turn = values * (in_radians(given.unit or "deg") or 1)
        values, spine = np.column_stack([np.sin(turn), np.cos(turn)]), spine[:, :2]
    return _alignment_table(request, binned, unit(values), unit(spine))


def _alignment_table(request: Request, binned: Binned, vectors: np.ndarray, spine: np.ndarray) -> Measurement:
    tally, weight, dim, count = binned.tally(request), binned.rows.weight, vectors.shape[1], binned.cells.count
    cosine, rng = np.abs(dot(vectors, spine)).clip(max=1), np.random.default_rng(request.options.seed)
    kind, shuffled = binned.cell // binned.cells.bins, np.zeros(len(cosine))
    shuffles = int(np.clip(_SHUFFLED_ROWS // len(cosine), 1, _MOST_SHUFFLES))
    order = np.argsort(kind, kind="stable")
    for _ in range(shuffles):  # Within each class of the second column.
        shuffled[order] += np.abs(dot(vectors[np.argsort(kind + rng.random(len(kind)))], spine[order])) / shuffles
    estimates = {"MEAN_COS": mean_of(tally, cosine, weight)}
    isotropic = math.gamma(dim / 2) / math.gamma((dim + 1) / 2) / math.sqrt(math.pi)
    columns: Columns = binned.columns() | {
        "MEAN_COS": (estimates["MEAN_COS"].value, None),
        "ERROR": (estimates["MEAN_COS"].error, None),
        "EXPECTED": (np.full(count, round(isotropic, 14)), None),
        "SHUFFLED": (mean_of(tally, shuffled, weight).value, None),
    }
    if dim == 2:
        estimates["MEAN_ANGLE"] = angle = mean_of(tally, np.degrees(np.arccos(cosine)), weight)
        own = {"MEAN_ANGLE": angle.value, "ANGLE_ERROR": angle.error, "EXPECTED_ANGLE": np.full(count, 45.0)}
        columns |= {name: (values, fits_unit("deg")) for name, values in own.items()}
    return as_table("alignment", request.unit, columns, estimates, tally.shape[0])


def flow(request: Request, velocities: Any, catalog: Any, frame: str | None) -> Measurement:
    wanted, layers = {"velocities": velocities, "by": request.options.by}, layers_of(request)
    rows = read_rows(request.result, request.window, catalog, request.reading, wanted)
    given, rotation = rows.columns["velocities"], _rotation(request, rows, frame)
    _check_vectors(request, given.values, "velocities", "as a speed along the line of sight alone is not enough")
    speed = _speed_unit(given.unit)
    binned = in_bins(request, rows, locate(request, layers, rows, request.bins.reach))
    velocity = binned.rows.columns["velocities"].values
    velocity = velocity @ rotation if request.coordinates.on_sky else velocity
    tally = binned.tally(request, _anchors(layers[0], binned, request.options.patches))
    block = (binned.offsets.arc / (_BLOCK * typical_bandwidth(request.result))).astype(np.int64)
    flows = measure_flows(binned.offsets, velocity, binned.rows.weight, tally, block)
    estimates: dict[str, Estimate] = {name.upper(): own for name, own in flows._asdict().items() if own is not None}
    columns = binned.columns()
    for name, estimate in estimates.items():
        columns |= {name: (estimate.value, speed), f"{name}_ERROR": (estimate.error, speed)}
    return as_table("flow", request.unit, columns, estimates, tally.shape[0])


def _anchors(layer: Layer, binned: Binned, patches: int) -> np.ndarray:
    """A filament's rows share its frame, so they share a patch, unless it is so long that it must be cut."""
    spines = layer.spines
    owner = np.searchsorted(spines.numbers, binned.offsets.filament)
    pieces = np.ceil(spines.lengths / (spines.lengths[np.unique(owner)].sum() / patches)).clip(1)[owner]
    length = np.maximum(spines.lengths[owner], 1e-300)
    piece = np.minimum(np.floor(binned.offsets.arc / length * pieces), pieces - 1)
    return spines.at(owner, (piece + 0.5) / pieces * length)


def _rotation(request: Request, rows: Rows, frame: str | None) -> np.ndarray:
    """From ICRS to the frame of the vectors."""
    if frame is None and request.coordinates.on_sky and not rows.frame.startswith(("icrs", "fk")):
        raise InputError(
            f"the positions were {rows.frame}, so the vectors may be too; give --vector-frame {rows.frame} or icrs"
        )
    if frame is not None and not request.coordinates.on_sky:
        raise InputError("the web is not on the sky, so vectors are along its own axes; leave out --vector-frame")
    if frame not in (None, *_FRAMES):
        raise InputError(f"--vector-frame must be one of {', '.join(_FRAMES)}, not {frame!r}")
    return Frame(frame or "icrs").rotation()


def _check_vectors(request: Request, values: np.ndarray, name: str, otherwise: str) -> None:
    coordinates = request.coordinates
    if coordinates.name not in ("flat", "comoving", "cone"):
        remedy = "give position angles, or find" if name == "vectors" else "find"
        raise InputError(
            f"a web on {coordinates} has no directions in space for {name}; {remedy} it with --geometry flat"
        )
    if values.shape[1:] != (dim := len(coordinates.ruler.periods),):
        raise InputError(
            f"the {name} have {values.shape[1] if values.ndim > 1 else 1} components, but the web has {dim} "
            "dimensions; "
            f"give {dim} for each row, {otherwise}"
        )


def _check_angles(request: Request, values: np.ndarray, stated: str) -> None:
    if not request.coordinates.on_sky:
        dim = request.coordinates.geometry.dim
        raise InputError(
            f"one number a row is a position angle, but the web is not on the sky; give vectors of {dim} components"
        )
    if (radians := in_radians(stated or "deg")) is None:
        raise InputError(f"the unit {stated!r} is not that of a position angle; give degrees east of north")
    if (widest := float(np.abs(values).max())) * radians > 2 * np.pi + 1e-5:
        raise InputError(
            f"a position angle of {widest:g} is over a whole turn; check the unit, and make missing ones NaN"
        )
    if not stated and len(values) >= _ENOUGH_ANGLES and widest <= 2 * np.pi and np.ptp(values) > 1:
        raise InputError(
            "the position angles are all under 2 pi, so they may be radians; give them in degrees, or with a unit"
        )


def _speed_unit(text: str) -> Any:
    from astropy import units

    if known := speed_unit(text):
        return units.km / units.s if known == 1 else units.m / units.s
    parsed = units.Unit(text, parse_strict="silent")
    if text and not parsed.is_equivalent(units.km / units.s):
        raise InputError(f"the unit {text!r} is not that of a velocity; give km/s, or bare numbers")
    return parsed if text else None
