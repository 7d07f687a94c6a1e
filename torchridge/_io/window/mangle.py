"""Mangle's polygons. Each is what some caps share.

A cap has an axis and a size s. It holds the directions for which 1 - cos(angle to the axis) is under s, or if s is
negative, those for which that is over -s.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from torchridge._errors import InputError

_HEADING = re.compile(r"polygon\s+-?\d+\s*\(\s*(\d+)\s+caps?\s*(?:,\s*(\S+)\s+weight)?[^)]*\)\s*:?")
_WHOLE_SKY = (0.0, 0.0, 1.0, 2.5)
_PIXEL_RADIUS = 1.1  # Over NSIDE, in radians: more than from any pixel's centre to its corners.
_CHUNK = 2**17


class Polygons(NamedTuple):
    caps: np.ndarray  # (caps, 4), polygon by polygon
    counts: np.ndarray  # At least one each.
    weight: np.ndarray

    def hold(self, polygon: np.ndarray, directions: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """Whether each direction is within an angle `slack` of every cap of its polygon."""
        first, held = np.cumsum(self.counts) - self.counts, np.ones(len(polygon), dtype=bool)
        radius = 2 * np.arcsin(np.sqrt(np.minimum(np.abs(self.caps[:, 3]) / 2, 1)))
        sign = np.where(self.caps[:, 3] < 0, -1, 1)
        limit = 2 * np.sin(np.clip(radius + sign * slack, 0, np.pi) / 2) + 1e-12 * sign  # A chord.
        rows, rank = np.arange(len(polygon)), 0
        while len(rows := rows[held[rows] & (self.counts[polygon[rows]] > rank)]):
            cap = first[polygon[rows]] + rank
            held[rows] = sign[cap] * (np.linalg.norm(directions[rows] - self.caps[cap, :3], axis=1) - limit[cap]) <= 0
            rank += 1
        return held

    def indexed(self, enough: int, finest: int) -> "PolygonIndex":
        """Nested pixels are split until there are `enough`, and each keeps only the polygons that may touch it."""
        pixel, polygon = np.divmod(np.arange(12 * len(self.counts)), len(self.counts))
        for order in range(finest + 1):
            slack, starts = _PIXEL_RADIUS / 2**order, range(0, len(pixel), _CHUNK)
            parts = [
                self.hold(polygon[at : at + _CHUNK], _centres(pixel[at : at + _CHUNK], order), slack) for at in starts
            ]
            touches = np.concatenate([np.zeros(0, dtype=bool), *parts])
            pixel, polygon = pixel[touches], polygon[touches]
            if order == finest or len(np.unique(pixel)) >= enough:
                break
            pixel, polygon = (4 * pixel[:, None] + np.arange(4)).ravel(), np.repeat(polygon, 4)
        by_pixel = np.argsort(pixel)
        return PolygonIndex(self, order, pixel[by_pixel], polygon[by_pixel])


class PolygonIndex(NamedTuple):
    polygons: Polygons
    order: int
    pixel: np.ndarray  # Ascending, each with
    polygon: np.ndarray  # one polygon that may touch it.

    def contains(self, directions: np.ndarray) -> np.ndarray:
        """Where polygons overlap, the weight of the last one counts, as in mangle."""
        import astropy_healpix as healpix

        last = np.full(len(directions), -1)
        for start in range(0, len(directions), _CHUNK):
            own = healpix.xyz_to_healpix(*directions[start : start + _CHUNK].T, 2**self.order, order="nested")
            first, stop = (np.searchsorted(self.pixel, own, side=side) for side in ("left", "right"))
            row = np.repeat(np.arange(len(own)), stop - first)
            polygon = self.polygon[np.arange(len(row)) + (stop - np.cumsum(stop - first))[row]]
            held = self.polygons.hold(polygon, directions[start + row])
            np.maximum.at(last, start + row[held], polygon[held])
        return np.append(self.polygons.weight, 0)[last] > 0

    def pixels(self) -> np.ndarray:
        """Whether the centre of each nested pixel is inside."""
        inside, touched = np.zeros(12 * 4**self.order, dtype=bool), np.unique(self.pixel)
        inside[touched] = self.contains(_centres(touched, self.order))
        return inside


def polygons_from_text(text: str) -> Polygons:
    preamble, *parts = _HEADING.split(text)
    caps, counts = list[Any](), list[int]()
    for count, body in zip(map(int, parts[::3]), parts[2::3], strict=True):
        numbers = body.split()
        if len(numbers) != 4 * count:
            raise InputError(
                f"polygon {len(counts) + 1} has {len(numbers)} numbers for {count} caps, so it is truncated; copy it"
            )
        caps += list(map(float, numbers)) or _WHOLE_SKY
        counts.append(max(count, 1))
    announced = re.search(r"(\d+)\s+polygons", preamble)
    if not counts or (announced and int(announced[1]) > len(counts)):
        raise InputError(
            f"it holds {len(counts)} polygons, so it is truncated or in another format; write it with poly2poly"
        )
    return Polygons(np.reshape(caps, (-1, 4)), np.array(counts), np.array([float(each or 1) for each in parts[1::3]]))


def polygons_from_table(data: Any) -> Polygons:
    """From the FITS form, whose rows are padded with unused caps."""
    columns, count = [name.upper() for name in data.names], len(data)
    caps = np.concatenate(
        [np.reshape(data["XCAPS"], (count, -1, 3)), np.reshape(data["CMCAPS"], (count, -1, 1))], axis=2
    )
    is_used = np.arange(caps.shape[1]) < np.asarray(data["NCAPS"])[:, None]
    if "USE_CAPS" in columns:
        is_used &= (
            np.asarray(data["USE_CAPS"]).astype(np.int64)[:, None] >> np.arange(caps.shape[1]).clip(max=62) & 1 > 0
        )
    caps[~is_used[:, 0], 0], is_used[:, 0] = _WHOLE_SKY, True
    return Polygons(
        caps[is_used].astype(float),
        is_used.sum(1),
        np.array(data["WEIGHT"] if "WEIGHT" in columns else np.ones(count), dtype=float),
    )


def _centres(pixels: np.ndarray, order: int) -> np.ndarray:
    import astropy_healpix as healpix

    return np.column_stack(healpix.healpix_to_xyz(pixels, 2**order, order="nested"))
