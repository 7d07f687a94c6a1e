"""Sums whose log total is that of the data less that of a random catalogue.

The gradient of the log ratio is the difference of the two shifts, and its Hessian that of the two
covariances. Adding the identity to the latter gives moments that every step rule can use unchanged.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchridge._sums.interface import Block, Evaluation, Moments, Points, Request, Sums, both, empty_moments, store

# The randoms' mean lies 0.8 bandwidths inside a straight edge. Past this, a point has left the survey.
OUTSIDE_SHIFT = 1.6


def ratio(above: Moments, below: Moments) -> Moments:
    width = min(len(above.covariance), len(below.covariance))  # A block may give more than was asked for.
    log_ratio, shift = above.log_total - below.log_total, above.shift - below.shift[: len(above.shift)]
    identity = torch.eye(width, dtype=shift.dtype, device=shift.device)[:, :, None]
    return Moments(log_ratio, shift, identity + above.covariance - below.covariance if width else above.covariance)


class RatioSums(Sums):
    """For the loop, in which points that leave the randoms behind must stop."""

    def __init__(self, data: Sums, randoms: Sums) -> None:
        """The one catalogue of `randoms` serves every catalogue of `data`."""
        super().__init__(data.space, data.batch_size)
        self.data, self.randoms = data, randoms

    def blocks(self, points: Points, request: Request) -> Iterator[Block]:
        for below in self.randoms.blocks(points.as_one(), request):
            rows, order = below.rows.sort()
            above = [(order[block.rows], block) for block in self.data.blocks(points.take(rows), request)]
            yield _RatioBlock(above, below, request.order)

    def shrink(self) -> None:
        super().shrink()
        self.data.shrink()
        self.randoms.shrink()


class _RatioBlock:
    def __init__(self, above: list[tuple[Tensor, Block]], below: Block, order: int) -> None:
        self.rows, self._above, self._below, self._order = below.rows, above, below, order
        self.plan_steps = max(below.plan_steps, *(block.plan_steps for _, block in above))

    def covers(self, y: Tensor) -> Tensor | None:
        masks = [block.covers(y.index_select(1, rows)) for rows, block in self._above]
        return both(self._below.covers(y), self._joined(masks))

    def _joined(self, masks: list[Tensor | None]) -> Tensor | None:
        whole = torch.ones_like(self.rows, dtype=torch.bool)
        for (rows, _), mask in zip(self._above, masks, strict=True):
            whole = whole if mask is None else whole.index_copy(0, rows, mask)
        return whole if any(mask is not None for mask in masks) else None

    def evaluate(self, y: Tensor) -> Evaluation:
        above, masks = empty_moments(y, self._order), []
        for rows, block in self._above:
            moments, trusted = block.evaluate(y.index_select(1, rows))
            store(above, rows, moments, self._order)
            masks.append(trusted)
        below, trusted = self._below.evaluate(y)
        log_ratio, shift, covariance = ratio(above, below)
        if self._order:  # Points outside stop, and fail the ridge test.
            inside = below.shift.square().sum(0) < OUTSIDE_SHIFT**2
            identity = torch.eye(len(covariance), dtype=y.dtype, device=y.device)[:, :, None]
            shift, covariance = shift * inside, torch.where(inside, covariance, 2 * identity)
        return Evaluation(Moments(log_ratio, shift, covariance), both(trusted, self._joined(masks)))
