"""A density on scaled points: what `KDE` wraps, and what the finders and the recipe work on."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchridge._errors import InputError
from torchridge._estimation.bandwidth import checked_bandwidth
from torchridge._estimation.batch import Layout, flatten, flatten_weighted
from torchridge._geometry.geometries import Geometry, check_points, resolve_geometry
from torchridge._geometry.space import Space, choose_origin
from torchridge._sums.autograd import differentiable_moments
from torchridge._sums.choice import Choice
from torchridge._sums.device import check_dtype, resolve_device, working_dtype
from torchridge._sums.interface import Moments, Points, Request, Sums
from torchridge._sums.tiled import TiledSums

_WIDEST = 1e12  # Bandwidths from the data's middle. Further out, float64 cannot place a point.


class Field:
    def __init__(
        self,
        points: Any,
        bandwidth: Any,
        geometry: Geometry | None,
        weights: Any,
        device: str | torch.device | None,
        dtype: torch.dtype,
    ) -> None:
        rows, weight, self.layout, self.batched = flatten_weighted(points, weights)
        rows, weight = (part.clone() if part.is_inference() else part for part in (rows, weight))
        self.geometry, self.dtype = resolve_geometry(geometry, rows), dtype
        self.device = rows.device if device is None else resolve_device(device)
        self.members = len(self.layout.sizes)
        work = working_dtype(self.device)
        check_dtype(self.device, dtype)
        self._input_dtype = torch.promote_types(rows.dtype, dtype)
        self._widths, widths = checked_bandwidth(bandwidth, self.geometry)
        check_points(self.geometry, rows, "points")
        self.space = Space(self.geometry, widths, choose_origin(self.geometry, rows), self.device, work)

        weight, member = weight.to(work).to(self.device), self.layout.member(self.device)
        self._peak = torch.zeros(self.members, dtype=work, device=self.device)
        self._peak = self._peak.scatter_reduce(0, member, weight.detach(), "amax")
        if not bool(((weight >= 0) & weight.isfinite()).all() & (self._peak > 0).all()):
            raise InputError(_weight_fault(weight.detach()))
        if weight.requires_grad:  # A weight of zero has a gradient too, so its point must stay.
            least = self._peak[member] * torch.finfo(work).tiny ** 0.8
            weight = weight + (least - weight.detach()).clamp(min=0)
        elif weights is not None:  # Points of no weight, half of a bootstrap replicate, cost nothing further.
            present = weight.detach().nonzero()[:, 0]
            rows, weight, member = rows[present.to(rows.device)], weight[present], member[present]
        self._rows, self._weight, self._member = rows, weight, member
        self.data = Points(self._checked(self.space.scaled(rows.detach()), "points"), member)
        self.log_weight = self._log_weight(weight.detach())
        self.fixed_sums: Sums | None = None

    @cached_property
    def exact_sums(self) -> TiledSums:
        """Sums over the galaxies themselves."""
        return TiledSums(self.space, self.members, self.data, self.log_weight, self.dtype)

    @cached_property
    def _choice(self) -> Choice:
        return Choice(self.exact_sums, self.data, self.log_weight)

    def sums(self, evaluations: float | None = None) -> Sums:
        """The fastest for so many evaluations, or for a whole run."""
        return self.fixed_sums or self._choice.sums(evaluations)

    def query(self, x: Any, name: str) -> tuple[Tensor, Points, Layout]:
        """Checked rows, the same as scaled points without a graph, and how to shape results."""
        rows, layout = flatten(x, name, self.members if self.batched else None)
        check_points(self.geometry, rows, name)
        member = layout.member(self.device) * self.batched
        return rows, Points(self._checked(self.space.scaled(rows.detach()), name), member), layout

    def result_dtype(self, rows: Tensor) -> torch.dtype:
        if working_dtype(self.device) == torch.float32:
            return torch.float32
        return torch.promote_types(self._input_dtype, rows.dtype)

    def wants_gradient(self, *others: Tensor) -> bool:
        tensors = (self._rows, self._weight, self._widths, *others)
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)

    def graph_space(self) -> Space:
        """The space, with scales that carry the bandwidth's gradient."""
        return self.space.with_graph(self._widths)

    def graph_moments(self, space: Space, points: Points, order: int) -> Moments:
        sums, request = self.exact_sums, Request(order, light_too=self._weight.requires_grad)
        data, images = space.scaled(self._rows), sums.images(request, space)
        return differentiable_moments(sums, points, request, data, self._log_weight(self._weight), images)

    def log_density(self, space: Space, log_total: Tensor, member: Tensor) -> Tensor:
        # Padding to a rectangle makes the sum of weights deterministic on every device.
        ends = torch.searchsorted(self._member, torch.arange(self.members + 1, device=self.device))
        index = ends[:-1, None] + torch.arange(max(self.layout.sizes), device=self.device)
        weight = self._weight[index.clamp(max=len(self._weight) - 1)] * (index < ends[1:, None])
        return log_total + space.log_normaliser - (weight / self._peak[:, None]).sum(1).log()[member]

    def _log_weight(self, weight: Tensor) -> Tensor:
        return weight.log() - self._peak.log()[self._member]

    def _checked(self, y: Tensor, name: str) -> Tensor:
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
