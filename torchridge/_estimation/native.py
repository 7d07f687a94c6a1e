"""A caller's points and weights, or map: checked, and kept in their own units with any graph that they have."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.device import HOST, moved
from torchridge._errors import InputError
from torchridge._estimation.batch import flatten_weighted
from torchridge._estimation.density import Density
from torchridge._estimation.map_fields import MapField, map_field
from torchridge._geometry.geometries import Sphere
from torchridge._geometry.space import Space
from torchridge._maps.map import Map
from torchridge._maps.pixels import Spectral
from torchridge._sums.backends import Needs
from torchridge._sums.interface import Points

_WIDEST = 1e12  # Bandwidths from the data's middle. Further out, float64 cannot place a point.


class NativePoints:
    def __init__(self, points: Any, weights: Any, name: str) -> None:
        rows, weight, self.shape, self.batched = flatten_weighted(points, weights, name)
        self.rows, self.weight = rows.clone(), weight.clone()  # The caller may go on to change their own.
        self._name, self._is_weighted = name, weights is not None
        self._present: Tensor | None = None
        self.dtype, self.device = rows.dtype, rows.device

    @property
    def wants_gradients(self) -> bool:
        return self.rows.requires_grad or self.weight.requires_grad

    def __str__(self) -> str:
        return f"{len(self.shape.sizes)} catalogues" if self.batched else f"{self.shape.sizes[0]} points"

    def density(self, space: Space, dtype: torch.dtype, backend: str) -> Density:
        """Their density. From here on, `weight` and `batch` are those of the rows that it holds."""
        weight, batch = moved(self.weight, space.device, space.dtype), self.shape.batch(space.device)
        peak = weight.new_zeros(len(self.shape.sizes)).scatter_reduce(0, batch, weight.detach(), "amax")
        if not bool(((weight >= 0) & weight.isfinite()).all() & (peak > 0).all()):
            raise InputError(_weight_fault(weight.detach()))
        if weight.requires_grad:  # A weight of zero has a gradient too, so its point must stay.
            least = peak[batch] * torch.finfo(space.dtype).tiny ** 0.8
            weight = weight + (least - weight.detach()).clamp(min=0)
        elif self._is_weighted:  # Points of no weight, half of a bootstrap replicate, cost nothing further.
            present = weight.nonzero()[:, 0]
            self._present, batch = present.to(self.rows.device), batch[present]
            weight = weight[present]
        self.weight, self.batch = weight, batch
        data = Points(checked_scaled(space, self.held_rows(), self._name), batch)
        return Density(space, data, weight.detach(), dtype, len(peak), Needs(backend))

    def held_rows(self) -> Tensor:
        """Chosen anew each time, since a backward pass uses up the graph of a choice."""
        return self.rows if self._present is None else self.rows[self._present]

    def tracked(self, density: Density, space: Space) -> Density:
        return density.tracking(space, space.scaled(self.held_rows()), self.weight)


class NativeMap:
    def __init__(self, image: Map) -> None:
        self.image, self.batched, values = image, image._is_batch, image.values
        self.dtype = torch.float64 if str(values.dtype).endswith(("float64", "f8")) else torch.float32
        self.device = values.device if isinstance(values, Tensor) else HOST
        self.wants_gradients = isinstance(values, Tensor) and values.requires_grad

    def __str__(self) -> str:
        return repr(self.image)

    def density(self, space: Space, dtype: torch.dtype, backend: str) -> MapField:
        with torch.no_grad():
            return map_field(self.image, space, dtype, backend)

    def tracked(self, field: MapField) -> MapField:
        return field.tracking(self.image if self.wants_gradients else None)


def map_corners(image: Map) -> np.ndarray:
    """Native rows from which to choose an origin."""
    pixels = image._pixels
    if image.geometry == Sphere():
        return np.eye(3)
    if isinstance(pixels, Spectral):
        return np.column_stack([np.eye(3), np.quantile(pixels.redshifts, [0, 0.5, 1])])
    return pixels.blocks(np.array([0, np.prod(pixels.shape) - 1]), 1)[0]


def checked_scaled(space: Space, rows: Tensor, name: str) -> Tensor:
    y = space.scaled(rows.detach())
    if y.numel() and not float(y.abs().amax()) < _WIDEST:
        raise InputError(f"{name} reach over {_WIDEST:g} bandwidths from the data's middle; check the bandwidth")
    return y


def _weight_fault(weight: Tensor) -> str:
    for bad, fault in ((~weight.isfinite(), "not finite"), (weight < 0, "negative")):
        if bool(bad.any()):
            row = int(bad.nonzero()[0])
            return (
                f"{int(bad.sum())} weights are {fault} (row {row} is {float(weight[row]):g}); drop or mend those rows"
            )
    return "the weights of a catalogue are all zero; give some point a positive weight"
