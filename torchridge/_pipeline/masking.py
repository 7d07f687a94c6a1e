"""Laying a mask on the sky, in the frame that is given, stated or assumed."""

import hashlib
from typing import NamedTuple

import numpy as np

from torchridge._geometry.celestial import Frame
from torchridge._geometry.sampling import sample_of
from torchridge._io.catalog import Catalog, select
from torchridge._io.coordinates import directions
from torchridge._io.window.masks import Mask, read_mask
from torchridge._options import RecipeOptions
from torchridge._web.sampling.footprint import PixelFootprint

_FRAMES = ("icrs", "galactic", "ecliptic")
_PROBES = 20_000
_MANY_OUTSIDE, _FAR_FEWER = 0.05, 0.3  # A share of the galaxies, and the factor by which another frame must lower it.


class LaidMask(NamedTuple):
    mask: Mask
    frame: str
    rotation: np.ndarray

    def footprint(self) -> PixelFootprint:
        return PixelFootprint(self.mask.inside, self.mask.nested, self.rotation)

    def digest(self) -> str:
        content = np.packbits(self.mask.inside).tobytes() + bytes(self.mask.nested) + self.rotation.round(6).tobytes()
        return hashlib.sha256(content).hexdigest()[:32]

    def within(self, catalog: Catalog, reason: str | None) -> Catalog:
        return select(catalog, self.mask.contains(directions(catalog) @ self.rotation.T), reason)


def lay_mask(options: RecipeOptions, catalog: Catalog, notes: list[str], alerts: list[str]) -> LaidMask:
    mask = read_mask(options.mask)
    frame = options.mask_frame or mask.frame or "icrs"
    if not (options.mask_frame or mask.frame):
        notes.append("the mask names no frame, so it is taken to be ICRS; see --mask-frame")
    sky = sample_of(directions(catalog), _PROBES)

    def outside(name: str) -> float:
        return 1 - float(mask.contains(sky @ Frame(name).rotation().T).mean())

    if not options.mask_frame and (own := outside(frame)) > _MANY_OUTSIDE:
        least, best = min((outside(name), name) for name in _FRAMES)
        if least < _FAR_FEWER * own:
            alerts.append(
                f"{own:.0%} of the galaxies lie outside the mask in {frame} coordinates, but {least:.0%} in {best} "
                f"ones; if it is {best}, give --mask-frame {best}"
            )
    return LaidMask(mask, frame, Frame(frame).rotation())
