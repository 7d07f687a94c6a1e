"""Gradients of the kernel sums. The backward pass recomputes one chunk at a time, so it stores no weights."""

from typing import Any

import torch
from torch import Tensor

from torchridge._sums.device import full_precision
from torchridge._sums.interface import Moments, Points, Request
from torchridge._sums.tiled import TiledSums, chunk_pairs, chunk_rows
from torchridge._sums.tree import ABSENT, LEAF


def differentiable_moments(
    sums: TiledSums, points: Points, order: int, data: Tensor, log_weight: Tensor, images: Tensor
) -> Moments:
    """`data`, `log_weight` and `images` hold the values from which `sums` was built, with their graphs."""
    return Moments(*_KernelSums.apply(sums, points.member, order, points.y, data, log_weight, images))


class _KernelSums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, sums: TiledSums, member: Tensor, order: int, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.sums, ctx.member, ctx.order = sums, member, order
        ctx.save_for_backward(*inputs)
        return tuple(sums.moments(Points(inputs[0].detach(), member), order))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        with full_precision(ctx.member.device):
            return None, None, None, *ctx.sums.retrying(lambda: _pull_back(ctx, cotangents[: ctx.order + 1]))


def _pull_back(ctx: Any, cotangents: tuple[Tensor, ...]) -> list[Tensor]:
    y, data, log_weight, images = ctx.saved_tensors
    # With the graph kept, as for a second derivative, the same operations are themselves recorded.
    keep_graph = torch.is_grad_enabled()
    sources = (y.T, data.T, log_weight, images)
    totals = [torch.zeros_like(source) for source in sources]
    tree = ctx.sums.tree
    plan = ctx.sums.plan(Points(y.detach(), ctx.member), Request(ctx.order)) if y.shape[1] else ()
    for found, chunks, _ in plan:
        for chunk in chunks:
            rows, (pair, padding) = chunk_rows(found, chunk), chunk_pairs(found, chunk)
            leaf = found.leaf[pair].view(len(rows), -1)
            absent = (padding | (tree.log_weight[leaf] == ABSENT)).flatten(1)
            galaxy = tree.index[leaf].flatten(1)
            indices = (rows, galaxy, galaxy, found.image[pair].view(len(rows), -1))
            with torch.enable_grad():
                gathered = [source[index] for source, index in zip(sources, indices, strict=True)]
                gathered = [part if part.requires_grad else part.requires_grad_() for part in gathered]
                outputs = _chunk_moments(*gathered, absent=absent, order=ctx.order)
            seeds = [cotangent.movedim(-1, 0)[rows] for cotangent in cotangents]
            parts = torch.autograd.grad(outputs, gathered, seeds, create_graph=keep_graph)
            for total, index, part in zip(totals, indices, parts, strict=True):
                total.index_put_((index.reshape(-1),), part.flatten(0, 1), accumulate=True)
    return [totals[0].T, totals[1].T, *totals[2:]]


def _chunk_moments(*gathered: Tensor, absent: Tensor, order: int) -> list[Tensor]:
    """Plain tensor code for points (tiles, size, D) and galaxies (tiles, neighbours, D)."""
    y, data, log_weight, image = gathered
    centre = y.detach().mean(1, keepdim=True)
    y, data = y - centre, data + image.repeat_interleave(LEAF, dim=1) - centre
    constant = log_weight.masked_fill(absent, ABSENT) - data.square().sum(2) / 2
    exponent = torch.baddbmm(constant[:, None], y, data.mT)
    peak = exponent.detach().amax(2, keepdim=True)
    weights = torch.exp2((exponent - peak) * 1.4426950408889634)
    total = weights.sum(2, keepdim=True)
    outputs = [(total.log() + peak)[..., 0] - y.square().sum(2) / 2]
    if order > 0:
        mean = weights @ data / total
        outputs.append(mean - y)
    if order > 1:
        products = weights @ (data[..., :, None] * data[..., None, :]).flatten(2) / total
        outputs.append(products.unflatten(2, (y.shape[2], -1)) - mean[..., :, None] * mean[..., None, :])
    return outputs
