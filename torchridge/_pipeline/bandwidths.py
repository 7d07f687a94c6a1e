"""A run's bandwidth: from text with units, or by rule."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from torchridge._errors import InputError
from torchridge._estimation.bandwidth import checked_bandwidth, rule_of_thumb
from torchridge._geometry.chart import Chart
from torchridge._geometry.cosmology import LIGHT_SPEED
from torchridge._geometry.factors import SphereFactor
from torchridge._geometry.geometries import Euclidean, Geometry, layout
from torchridge._geometry.rows import norm
from torchridge._geometry.sampling import sample_of
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._io.catalog import Catalog
from torchridge._io.coordinates import Coordinates
from torchridge._io.formats import names
from torchridge._io.lengths import has_little_h, in_mpc, in_radians
from torchridge._options import RecipeOptions
from torchridge._parsing import split_measure
from torchridge._web.sampling.fields import Fields

_SPHERE_SCALE, _FLAT_SCALE = 0.25, 0.6
_PROBES = 100_000
_OUTLIER = 10  # Times the radius that holds nine tenths of the points.
_TOO_WIDE = 2.0  # Times the rule for one field.
_LONELY = 5.0  # Bandwidths.


def choose_bandwidth(
    catalog: Catalog,
    points: np.ndarray,
    coordinates: Coordinates,
    options: RecipeOptions,
    redshift: float | None,
    notes: list[str],
) -> tuple[float, ...]:
    """Native widths. `redshift` is where Mpc are turned into angles."""
    if options.bandwidth is None:
        rule = partial(_by_rule, coordinates=coordinates, scale=options.bandwidth_scale, redshift=redshift)
        widths = _for_fields(rule, points, coordinates.outline(catalog), notes)
    else:
        widths = bandwidth_from_text(tuple(options.bandwidth), coordinates, redshift, notes)
    checked_bandwidth(widths, coordinates.geometry)
    if options.bandwidth or options.bandwidth_scale:
        _check_size(points, coordinates, widths)
    return widths


def native_bandwidth(length: float, coordinates: Coordinates, redshift: float | None) -> tuple[float, ...]:
    """From one length in the ruler's units."""
    is_converted = coordinates.has_depth and coordinates.is_angular
    return tuple((length / _mpc_per_unit(coordinates, redshift)).tolist()) if is_converted else (length,)


def _for_fields(
    rule: Callable[[np.ndarray, list[str]], tuple[float, ...]],
    points: np.ndarray,
    outline: tuple[Geometry, np.ndarray] | None,
    notes: list[str],
) -> tuple[float, ...]:
    """The rule on the whole sample, unless that measures the gaps between its fields. Then it is a typical field's."""
    whole = rule(points, notes)
    if outline is None or (fields := Fields(outline[1])).count == 1:
        return whole
    parts = [points[rows] for rows in fields.split(outline[1])]
    own = np.array([rule(part, []) for part in parts])
    order = np.argsort(own[:, 0])
    typical = own[order[np.searchsorted(np.cumsum([len(parts[field]) for field in order]), len(points) / 2)]]
    if whole[0] < _TOO_WIDE * typical[0]:
        return whole
    notes.append(
        f"the bandwidth is the rule's for a typical field; for all {fields.count} at once it would be too wide"
    )
    return tuple(typical.tolist())


def _by_rule(
    points: np.ndarray,
    notes: list[str],
    coordinates: Coordinates,
    scale: tuple[float, ...] | None,
    redshift: float | None,
) -> tuple[float, ...]:
    geometry, ruler = coordinates.geometry, coordinates.ruler
    placed = ruler.place(points)
    if not any(ruler.periods):
        radius = norm(placed - np.median(sample_of(placed, _PROBES), axis=0))
        far = radius > _OUTLIER * np.quantile(radius, 0.9)
        if far.any() and np.ptp(placed[~far], axis=0).any():
            notes.append(f"the bandwidth rule leaves out {far.sum()} far outliers")
            placed = placed[~far]
    if not coordinates.has_depth:
        default = [_SPHERE_SCALE if isinstance(factor, SphereFactor) else _FLAT_SCALE for factor, _ in layout(geometry)]
        return tuple(np.atleast_1d(rule_of_thumb(placed, geometry, scale or default)).tolist())
    # A thin shell or a narrow beam has one small deviation, which alone would leave each galaxy isolated.
    mpc = max(
        rule_of_thumb(placed, Euclidean(3)),
        _separation(Chart(Euclidean(3), (1.0,), placed), placed, 3, 0.5) / _FLAT_SCALE,
    )
    widths = np.array(mpc / _mpc_per_unit(coordinates, redshift) if coordinates.is_angular else [mpc])
    if len(scale or ()) > len(widths):
        raise InputError(f"--bandwidth-scale takes at most {len(widths)} values here, not {len(scale or ())}")
    return tuple((widths * (scale or _FLAT_SCALE)).tolist())


def _mpc_per_unit(coordinates: Coordinates, redshift: float | None) -> np.ndarray:
    if (scales := coordinates.mpc_per_unit(redshift)) is None:
        raise InputError(
            "a bandwidth in Mpc needs redshifts; name them with --redshift, or give an angle such as 1.2deg"
        )
    return scales


def bandwidth_from_text(
    texts: tuple[str, ...], coordinates: Coordinates, redshift: float | None, notes: list[str]
) -> tuple[float, ...]:
    factors = [factor for factor, _ in layout(coordinates.geometry)]
    if coordinates.is_angular and len(texts) == 1 and "pc" in texts[0].lower():
        texts *= len(factors)
    if len(texts) != len(factors):
        raise InputError(
            f"--bandwidth needs {len(factors)} values on {coordinates.geometry}, not {len(texts)}; "
            f"write it as {coordinates.bandwidth_example}"
        )
    widths = []
    for axis, (text, factor) in enumerate(zip(texts, factors, strict=True)):
        size, unit = split_measure(text)
        unit, is_angle = unit.lower(), isinstance(factor, SphereFactor)
        mpc = in_mpc(unit, coordinates)
        if mpc and has_little_h(unit) != has_little_h(coordinates.length_unit) and coordinates.length_unit:
            note = f"the bandwidth takes h from {coordinates.cosmology}: {coordinates.distances.little_h:.4g}"
            notes += [note] * (note not in notes)
        if is_angle and (radians := in_radians(unit or "rad")):
            widths.append(size * radians)
            if not unit and size > 0.3:
                notes.append(f"the bare bandwidth {size:g} is in radians; write {size:g}deg for degrees")
        elif not is_angle and (not unit or names.key(unit) == names.key(coordinates.position_unit)):
            widths.append(size)
        elif mpc and coordinates.is_angular:
            widths.append(size * mpc / float(_mpc_per_unit(coordinates, redshift)[axis]))
        elif mpc and (own := in_mpc(coordinates.length_unit.lower(), coordinates)):
            widths.append(size * mpc / own)
        elif coordinates.is_angular and not is_angle and (speed := names.speed_unit(unit)):
            widths.append(size * speed / LIGHT_SPEED)
        else:
            remedy = "deg, arcmin, arcsec, rad or Mpc" if is_angle else "a bare number in the coordinate's own unit"
            raise InputError(f"the unit of the bandwidth {text} does not fit {coordinates.geometry}; use {remedy}")
    return tuple(widths)


def _separation(chart: Chart, points: np.ndarray, rank: int, quantile: float) -> float:
    """In bandwidths, a quantile of the distance to the `rank`-th distinct neighbour."""
    probes = sample_of(points, _PROBES)
    y = chart.scaled(probes)
    y = y[np.argsort(y[:, 0])] if np.diff(np.sort(y[:, 0])).all() else np.unique(y, axis=0)  # The same, but sooner.
    distances = Neighbours(y, chart.periods).nearest(sample_of(y, 2000), min(rank + 1, len(y)))[0][:, -1]
    return float(np.quantile(distances, quantile)) * (len(probes) / len(points)) ** (1 / chart.dim)


def _check_size(points: np.ndarray, coordinates: Coordinates, widths: tuple[float, ...]) -> None:
    shown = ", ".join(f"{width:.3g}" for width in widths)
    for (factor, axes), width in zip(layout(coordinates.geometry), widths, strict=True):
        if width > (
            math.pi if isinstance(factor, SphereFactor) else 1e3 * np.ptp(points[:, axes], axis=0).max() or math.inf
        ):
            raise InputError(
                f"the bandwidth {shown} is far wider than the data; check its unit (a bare angle is radians)"
            )
    apart = (
        _separation(Chart(coordinates.geometry, widths, points), points, 1, 0.4) if min(widths) > 1e-100 else math.inf
    )
    if apart > _LONELY:
        raise InputError(
            f"the bandwidth {shown} is too small: "
            f"six galaxies in ten have no neighbour within {apart:.3g} bandwidths; check its unit"
        )
