"""Derivatives of the kernel sums. They recompute the kernel a tile at a time, so nothing of its size is stored.

With shares p of the total and offsets Z from the mean, a change de of the exponents and dY of the galaxies gives

    d log total = sum p de,  d mean = sum p (Z de + dY),  d covariance = sum p ((Z Z - C) de + dY Z + Z dY).

So cotangents (a, b, G) of those three give each pair the polynomial P = a + b . Z + Z . G Z - trace(G C), which is the
cotangent of its exponent over p. Each galaxy's position also gets p (b + 2 G Z) directly.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchridge._compute.device import computing_on, each_on
from torchridge._compute.threads import chunks
from torchridge._compute.uncompiled import uncompiled
from torchridge._geometry.arrays import columns
from torchridge._sums.fused.derivatives import fused_pull_back, fused_third_cumulant
from torchridge._sums.fused.sums import FusedSums
from torchridge._sums.interface import Moments, Points, Request, Sums
from torchridge._sums.monomials import Monomials
from torchridge._sums.tiles.pairs import Pairs, TilePairs
from torchridge._sums.tiles.sums import TiledSums

_TASK_POINTS, _MOST_TASKS = 2**13, 8  # Each task has a gradient of its own for every galaxy.


class Tracked(NamedTuple):
    """The values from which a density's sums were built, with any graphs that they have."""

    y: Tensor
    log_weight: Tensor
    period: Tensor  # (D,), and zero on open axes


def differentiable_moments(
    sums: Sums, tiles: TiledSums, points: Points, request: Request, galaxies: Tracked, known: Moments
) -> Moments:
    """The `known` moments at these points, with a graph."""
    return Moments(*_KernelSums.apply(sums, tiles, points.batch, request, known, points.y, *galaxies))


def third_cumulant(sums: Sums, tiles: TiledSums, points: Points, known: Moments, galaxies: Tracked) -> Tensor:
    """The mean of Z Z Z (D, D, D, n), which is the covariance's derivative in the point's position."""
    if isinstance(sums, FusedSums):
        return fused_third_cumulant(sums, points, known)
    log_total = known.log_total
    cubics = Monomials(len(points.y), 3, points.y.device)
    source = TilePairs(tiles, Request(2), *galaxies)

    def sum_up(some: slice) -> Tensor:
        totals = points.y.new_zeros(some.stop - some.start, len(cubics))
        for pairs in source(points.part(some), log_total[some]):
            functions = cubics.of(pairs.local, pairs.weight.to(pairs.local.dtype))
            totals.index_add_(
                0, pairs.rows, torch.bmm(functions.transpose(0, 1), pairs.kernel).mT.flatten(0, 1).to(totals.dtype)
            )
        return totals.T

    totals = sums.retrying(lambda: torch.cat(each_on(points.y.device, sum_up, _tasks(len(log_total))), 1))
    mean, second, third = (cubics.tensor(totals / totals[0], degree) for degree in (1, 2, 3))
    mixed = mean[:, None, None] * (second - 2 / 3 * mean[:, None] * mean)
    return third - mixed - mixed.transpose(0, 1) - mixed.transpose(0, 2)


class _KernelSums(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, sums: Sums, tiles: TiledSums, batch: Tensor, request: Request, known: Moments, *inputs: Tensor
    ) -> Any:
        ctx.sums, ctx.tiles, ctx.batch, ctx.request = sums, tiles, batch, request
        outputs = tuple(part.clone() for part in known)
        ctx.save_for_backward(*inputs, *outputs)
        return outputs

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        with computing_on(ctx.batch.device):
            return (None,) * 5 + ctx.sums.retrying(partial(_pull_back, ctx, Moments(*cotangents)))


def _tasks(count: int) -> list[slice]:
    return chunks(count, max(_TASK_POINTS, -(-count // _MOST_TASKS)))


def _pull_back(ctx: Any, cotangents: Moments) -> tuple[Tensor, ...]:
    y, data, log_weight, period, *outputs = ctx.saved_tensors
    points, known = Points(y, ctx.batch), Moments(*outputs)
    # Compiled loops leave no graph for a second derivative, and their lists lack the galaxies that weigh nothing.
    if isinstance(ctx.sums, FusedSums) and not (torch.is_grad_enabled() or ctx.request.light_too):
        to_y, totals, virial = fused_pull_back(ctx.sums, points, known, cotangents, len(_tasks(y.shape[1])))
    else:
        galaxies = Tracked(data, log_weight, period)
        to_y, totals, virial = _pull_back_tiles(ctx.tiles, ctx.request, galaxies, points, known, cotangents)
    # The virial has each galaxy's gradient times the position of its copy, which is its own plus some periods.
    to_period = (virial - (totals[1:] * data).sum(1)) * (period > 0) / torch.where(period > 0, period, 1.0)
    return to_y, totals[1:], totals[0], to_period


def _pull_back_tiles(
    tiles: TiledSums, request: Request, galaxies: Tracked, at: Points, moments: Moments, cotangents: Moments
) -> tuple[Tensor, Tensor, Tensor]:
    """With the graph kept, as for a second derivative, these operations are themselves recorded."""
    (_, log_weight, period), y = galaxies, at.y
    width, monomials = len(y), Monomials(len(y), request.order, y.device)
    source = TilePairs(tiles, request, *galaxies)

    def pull_back(some: slice) -> tuple[Tensor, ...]:
        known, seeds = (Moments(*(part[..., some] for part in parts)) for parts in (moments, cotangents))
        points, virial = at.part(some), y.new_zeros(width)
        # One more galaxy takes what is due to padding.
        to_y, to_galaxies = y.new_zeros(len(points.batch), width), y.new_zeros(width + 1, len(log_weight) + 1)
        for pairs in source(points, known.log_total) if len(to_y) else ():
            own, other = _pair_gradients(pairs, monomials, *_polynomial(pairs, known, seeds, monomials))
            to_y.index_add_(0, pairs.rows, own)
            to_galaxies.scatter_add_(1, pairs.galaxy.expand(width + 1, -1), other.flatten(1).to(y.dtype))
            if period.requires_grad:
                origin = columns(points.y, pairs.rows).view_as(pairs.y)[:, :, 0] - pairs.y[:, :, 0]
                virial = virial + ((other[1:] * pairs.local).sum(2) + other[1:].sum(2) * origin).sum(1)
        return to_y.T, to_galaxies[:, :-1], virial

    to_y, by_task, virials = zip(*each_on(y.device, pull_back, _tasks(y.shape[1])), strict=True)
    to_points = torch.cat(to_y, 1) - (cotangents.shift if monomials.degree else 0)
    return to_points, sum(by_task[1:], by_task[0]), sum(virials[1:], virials[0])


def _polynomial(pairs: Pairs, known: Moments, seeds: Moments, monomials: Monomials) -> tuple[Tensor, Tensor]:
    """P's coefficients (F, points) of the monomials of a tile's coordinates, and the points' (D, points) own."""
    y, constant = pairs.y.flatten(1), columns(seeds.log_total, pairs.rows)
    if monomials.degree == 0:
        return constant[None], y
    mean, linear = y + columns(known.shift, pairs.rows), columns(seeds.shift, pairs.rows)
    constant = constant - (linear * mean).sum(0)
    if monomials.degree == 1:
        return torch.cat([constant[None], linear]), y
    quadratic = columns(seeds.covariance, pairs.rows)
    constant = constant + (quadratic * (mean[:, None] * mean - columns(known.covariance, pairs.rows))).sum((0, 1))
    linear = linear - ((quadratic + quadratic.transpose(0, 1)) * mean).sum(1)
    return torch.cat([constant[None], linear, monomials.coefficients(quadratic)]), y


def _pair_gradients(pairs: Pairs, monomials: Monomials, coefficients: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """For the points (points, D), and for the galaxies' log weights and positions (1 + D, tiles, neighbours)."""
    local, kernel, (_, count, size) = pairs.local, pairs.kernel, pairs.y.shape
    coefficients, affine = (
        part.to(kernel.dtype).view(-1, count, size) for part in (coefficients, pad(y, (0, 0, 1, 0), value=1.0))
    )
    if monomials.degree == 0:
        weighted = kernel * coefficients[0, :, None]
    else:
        weighted = kernel * torch.bmm(monomials.of(local).permute(1, 2, 0), coefficients.transpose(0, 1))
    affine_local = pad(local, (0, 0, 0, 0, 1, 0), value=1.0) * pairs.weight.to(kernel.dtype)
    own = torch.bmm(affine_local.transpose(0, 1), weighted).mT.flatten(0, 1).to(y.dtype)
    other = torch.bmm(weighted, affine.permute(1, 2, 0).contiguous()).permute(2, 0, 1).contiguous()
    to_position = torch.addcmul(other[1:], other[0], local, value=-1)
    if monomials.degree:  # The gradient of P itself, summed over the points.
        summed = torch.bmm(kernel, coefficients[1:].permute(1, 2, 0).contiguous()).permute(2, 0, 1).contiguous()
        to_position = to_position + monomials.gradient(summed, local)
    other = torch.cat([other[:1], to_position])
    return own[:, 1:] - own[:, :1] * y.T, other * pairs.weight
