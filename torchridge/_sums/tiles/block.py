"""The kernel sums proper: one batched product for the exponents, and a second for the moments."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchridge._compute.device import each_on
from torchridge._geometry.arrays import columns
from torchridge._sums.interface import ABSENT, Evaluation, Moments, Request
from torchridge._sums.monomials import fill_products, product_rows
from torchridge._sums.source import LOG2E, Galaxies
from torchridge._sums.tiles.plan import Chunk, Plan

_HEADROOM = 20.0  # Exponents are raised by this many bits, clear of subnormal numbers.


def feature_rows(width: int, order: int) -> int:
    """The exponent's constant, the coordinates, ones, and the upper products."""
    return width + 1 + (order > 0) + (order > 1) * width * (width + 1) // 2


class TileBlock:
    plan_steps = 1.5

    def __init__(self, galaxies: Galaxies, plan: Plan, request: Request, dtype: torch.dtype, keep: bool) -> None:
        """`keep` holds the features between evaluations."""
        self.rows, self._galaxies, self._plan, self._request, self._dtype = plan.rows, galaxies, plan, request, dtype
        self._centre, self._origin = columns(plan.centre, plan.tile), columns(plan.origin, plan.tile)
        self._reach = columns(plan.half, plan.tile) + request.margin
        self._log_unit = plan.log_weight.index_select(0, plan.tile) - _HEADROOM / LOG2E
        self._kept: dict[int, list[tuple[Tensor, Tensor]]] | None = {} if keep else None

    def covers(self, y: Tensor) -> Tensor:
        return ((y - self._centre).abs_() <= self._reach).all(0)

    def evaluate(self, y: Tensor) -> Evaluation:
        plan, width, order = self._plan, len(y), self._request.order
        query = torch.nn.functional.pad((y - self._centre).T * LOG2E, (1, 0), value=1.0).index_select(0, plan.point)
        single = query.to(self._dtype)
        peaks = y.new_zeros(len(query)) if any(chunk.is_remote for chunk in plan.chunks) else None

        def sum_up(number: int) -> Tensor:
            chunk = plan.chunks[number]
            rows = (query if chunk.is_remote else single)[chunk.slots].view(-1, chunk.size, width + 1)
            pieces: Iterable[tuple[Tensor, Tensor]] = self._features(chunk)
            if self._kept is not None:
                pieces = self._kept.get(number) or self._kept.setdefault(number, list(pieces))
            sums, peak = _sums(rows, pieces, chunk.is_remote, order)
            if peak is not None and peaks is not None:
                peaks[chunk.slots] = peak.reshape(-1) / LOG2E
            return sums.transpose(0, 1).flatten(1)

        parts = each_on(y.device, sum_up, range(len(plan.chunks)))
        sums = columns(torch.cat(parts, 1) if len(parts) > 1 else parts[0], plan.slot).to(y.dtype)
        total, lead = sums[width if order else 0], self._origin - y
        log_total = torch.add(total.log() + self._log_unit, (lead * lead).sum(0), alpha=-0.5)
        if peaks is not None:
            log_total += peaks.index_select(0, plan.slot)
        sums, shift, covariance = sums / total, y[:0], y[:0, None]
        if order > 0:
            shift = lead + sums[:width]
        if order > 1:
            products = sums.index_select(0, product_rows(width, y.device)).view(width, width, -1)
            covariance = torch.addcmul(products, sums[:width, None], sums[:width], value=-1)
        return Evaluation(Moments(log_total, shift, covariance))

    def _features(self, chunk: Chunk) -> Iterator[tuple[Tensor, Tensor]]:
        """For each piece, the operands (tiles, 1 + D, neighbours) and (tiles, F, neighbours) of the two products."""
        plan, galaxies, order, width = self._plan, self._galaxies, self._request.order, len(self._centre)
        origin, dtype = plan.origin[:, chunk.tiles, None], plan.origin.dtype if chunk.is_remote else self._dtype
        lead, log_unit = (origin - plan.centre[:, chunk.tiles, None]).to(dtype), plan.log_weight[chunk.tiles, None]
        for galaxy, image, padding in plan.pieces(chunk):
            rows = torch.empty((feature_rows(width, order), *padding.shape), dtype=dtype, device=origin.device)
            constant, offset = rows[0], rows[1 : 1 + width]
            placed = columns(galaxies.data.y, galaxy)
            if len(galaxies.images) > 1:
                placed += columns(galaxies.images.T, image)
            # Centring comes before rounding, so large coordinates cost no digits.
            offset.copy_(placed.view_as(offset).sub_(origin))
            constant.copy_(
                galaxies.log_weight.index_select(0, galaxy).view_as(padding).sub_(log_unit - _HEADROOM / LOG2E)
            )
            constant.sub_(torch.add(lead, offset, alpha=0.5).mul_(offset).sum(0)).mul_(LOG2E).masked_fill_(
                padding, ABSENT
            )
            if order > 0:
                rows[1 + width].fill_(1)
            if order > 1:
                fill_products(offset, rows[2 + width :])
            yield rows[: 1 + width].transpose(0, 1), rows[1:].transpose(0, 1)


def _sums(
    rows: Tensor, pieces: Iterable[tuple[Tensor, Tensor]], remote: bool, order: int
) -> tuple[Tensor, Tensor | None]:
    """Sums (tiles, F, size). A remote tile's are relative to each point's largest term, whose exponent comes too."""
    total, peak = None, None
    for exponents, features in pieces:
        weights = torch.bmm(rows, exponents)
        if remote:
            top = weights.amax(2, keepdim=True)
            if total is not None and peak is not None:
                top = torch.maximum(top, peak)
                total = total * (peak - top).exp2().mT
            weights, peak = weights - top, top
        weights = weights.exp2_()
        part = torch.bmm(features, weights.mT) if order else weights.sum(2)[:, None]
        total = part if total is None else total + part
    assert total is not None
    return total, peak
