"""Gradients of the kernel sums. The backward pass recomputes one chunk at a time, so it stores no weights."""

from typing import Any

import torch
from torch import Tensor

from torchridge._sums.device import full_precision
from torchridge._sums.interface import Moments, Points, Request
from torchridge._sums.tile_block import LOG2E
from torchridge._sums.tiled import TiledSums
from torchridge._sums.tree import ABSENT, LEAF


def differentiable_moments(
    sums: TiledSums, points: Points, request: Request, data: Tensor, log_weight: Tensor, images: Tensor
) -> Moments:
    """`data`, `log_weight` and `images` hold the values from which `sums` was built, with their graphs."""
    return Moments(*_KernelSums.apply(sums, points.member, request, points.y, data, log_weight, images))


class _KernelSums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, sums: TiledSums, member: Tensor, request: Request, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.sums, ctx.member, ctx.request = sums, member, request
        outputs = tuple(sums.moments(Points(inputs[0].detach(), member), request.order))
        ctx.save_for_backward(*inputs, *outputs[: request.order + 1])
        return outputs

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        with full_precision(ctx.member.device):
            return (None, None, None, *ctx.sums.retrying(lambda: _pull_back(ctx, cotangents[: ctx.request.order + 1])))


def _pull_back(ctx: Any, cotangents: tuple[Tensor, ...]) -> list[Tensor]:
    y, data, log_weight, images, *outputs = ctx.saved_tensors
    # With the graph kept, as for a second derivative, the same operations are themselves recorded.
    keep_graph = torch.is_grad_enabled()
    sources = (y.T, data.T, log_weight, images)
    totals, tree = [torch.zeros_like(source) for source in sources], ctx.sums.tree
    for found, chunks, _ in ctx.sums.plan(Points(y.detach(), ctx.member), ctx.request) if y.shape[1] else ():
        for chunk in chunks:
            rows = chunk.rows(found)
            known, seeds = ([part.movedim(-1, 0)[rows] for part in parts] for parts in (outputs, cotangents))
            for pair, padding in chunk.pieces(found):
                leaf = found.leaf[pair].view(len(rows), -1)
                absent, galaxy = ((padding | (tree.log_weight[leaf] == ABSENT)).flatten(1), tree.index[leaf].flatten(1))
                indices = (rows, galaxy, galaxy, found.image[pair].view(len(rows), -1))
                gathered = [source[index] for source, index in zip(sources, indices, strict=True)]
                with torch.enable_grad():
                    gathered = [part if part.requires_grad else part.requires_grad_() for part in gathered]
                    shares = _shares(gathered, absent, known)
                parts = torch.autograd.grad(shares, gathered, seeds, create_graph=keep_graph)
                for total, index, part in zip(totals, indices, parts, strict=True):
                    total.index_add_(0, index.reshape(-1), part.flatten(0, 1))
    return [totals[0].T, totals[1].T, *totals[2:]]


def _shares(gathered: list[Tensor], absent: Tensor, known: list[Tensor]) -> list[Tensor]:
    """Sums over some galaxies that change as the moments do, to first order, when the `known` moments are held.

    Points are (tiles, size, D), and galaxies (tiles, neighbours, D).
    """
    y, data, log_weight, image = gathered
    centre = y.detach().mean(1, keepdim=True)
    y, data = y - centre, (data.unflatten(1, (-1, LEAF)) + (image - centre)[:, :, None]).flatten(1, 2)
    constant = log_weight.masked_fill(absent, ABSENT) - data.square().sum(2) / 2
    exponent = torch.baddbmm(constant[:, None], y, data.mT) - (y.square().sum(2) / 2 + known[0])[..., None]
    weights = torch.exp2(exponent * LOG2E)
    total = weights.sum(2, keepdim=True)
    if len(known) == 1:
        return [total[..., 0]]
    mean, first = y + known[1], weights @ data
    if len(known) == 2:
        return [total[..., 0], first - mean * total]
    second = (weights @ _outer(data, data).flatten(2)).unflatten(2, (y.shape[2], -1))
    spread = second - _outer(mean, first) - _outer(first, mean) + (_outer(mean, mean) - known[2]) * total[..., None]
    return [total[..., 0], first - mean * total, spread]


def _outer(first: Tensor, second: Tensor) -> Tensor:
    return first[..., :, None] * second[..., None, :]
