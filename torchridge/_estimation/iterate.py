"""The one loop that takes points to ridges and to modes, in every geometry.

The compiled climb does that where it can. On tensors it runs in rounds. A round plans blocks for the unfinished points
and steps each block several times. Within a round, masks hold the points that have converged or have left the region
that their block covers.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._compute.device import each_on, is_host
from torchridge._estimation.acceleration import Accelerator
from torchridge._estimation.fused.climb import climb_fused
from torchridge._estimation.steps import StepRule
from torchridge._geometry.arrays import columns, length, put_columns
from torchridge._sums.fused.sums import as_moments
from torchridge._sums.interface import Block, Fallback, Moments, Points, Request, Sums, empty_moments, store

Progress = Callable[[int, int], None]  # Called with the finished points and all points.
Observer = Callable[[Tensor, Tensor, Tensor], None]  # Called with rows, their new positions and step counts.

_HOST_MARGINS = (0.8, 0.8)  # Bandwidths that a plan lets points move: in the first round, and later.
_HOST_STEPS = 4  # About what a block serves before so many have left it or finished that another is cheaper.
_HOST_PLAN_POINTS, _DEVICE_PLAN_POINTS = 300, 300_000  # A plan costs as much as stepping so many points once.
_FEW_POINTS = 500  # So few cost only calls, whichever fallback they get.
_FINISHED = Fallback.EXACT + 1
_DEVICE_MARGIN, _DEVICE_STEPS = 1.3, 8  # Planning makes a device wait, so there plans are made to last.
_DEVICE_READS = 4  # Steps between looks at how many points still move. Each look drains the queue of kernels.


@dataclass(frozen=True)
class Stopping:
    tol: float
    max_iter: int
    # The quantity compared with `tol`, from (y, moments, step). By default it is the step's length.
    residual: Callable[[Tensor, Moments, Tensor], Tensor] | None = None


class Outcome(NamedTuple):
    y: Tensor
    converged: Tensor
    iterations: Tensor
    moments: Moments  # at y


class _State(NamedTuple):
    y: Tensor
    iterations: Tensor
    history: Tensor
    fallback: Tensor  # What the point's next block needs, or _FINISHED.
    converged: Tensor


@torch.no_grad()
def iterate(
    sums: Sums,
    start: Points,
    rule: StepRule,
    stopping: Stopping,
    progress: Progress | None = None,
    observer: Observer | None = None,
) -> Outcome:
    if start.y.is_cpu and not (observer or stopping.residual):
        rows, batch = start.y.numpy().T, start.batch.numpy()
        if found := climb_fused(sums, rows, batch, rule, stopping.tol, stopping.max_iter, rule.order, progress):
            y, converged, iterations = map(torch.from_numpy, (found.y[:, : len(start.y)].T.copy(), *found[1:3]))
            return Outcome(y, converged, iterations, as_moments(found.moments, len(y), rule.order))
    return _iterate_tensors(sums, start, rule, stopping, progress, observer)


def _iterate_tensors(
    sums: Sums, start: Points, rule: StepRule, stopping: Stopping, progress: Progress | None, observer: Observer | None
) -> Outcome:
    y, count, zeros = start.y.clone(), start.y.shape[1], torch.zeros_like(start.batch)
    stepper, on_host = _Stepper(rule, stopping, observer), is_host(y.device)
    state = _State(y, zeros, stepper.no_history(y), zeros.clone(), zeros.bool())
    moments, degrees = empty_moments(y, rule.order), torch.arange(_FINISHED + 1, device=y.device)[:, None]
    unfinished = torch.arange(count, device=y.device)

    def run_block(active: Tensor, request: Request, block: Block) -> None:
        rows = active.index_select(0, block.rows)
        places, iterations, history = (columns(field, rows) for field in state[:3])
        own, last = stepper.advance(block, rows, places, iterations, history, request, on_host)
        store(moments, rows, last, rule.order)
        for whole, part in zip(state, own, strict=True):
            put_columns(whole, rows, part)

    def run_round(number: int) -> bool:
        nonlocal unfinished
        needs = state.fallback.index_select(0, unfinished)
        waiting = (needs == degrees).count_nonzero(1).tolist()[:_FINISHED]
        if progress:
            progress(count - sum(waiting), count)
        if not any(waiting):
            return False
        request, earlier = _request(rule, number, on_host, waiting), unfinished
        active = unfinished = earlier.masked_select(needs < _FINISHED)
        if sum(map(bool, waiting)) > 1:
            active = earlier.masked_select(
                needs == Fallback.EXACT if request.fallback == Fallback.EXACT else needs <= request.fallback
            )
        each_on(
            y.device, partial(run_block, active, request), sums.blocks(Points(y, start.batch).take(active), request)
        )
        return True

    # Inference mode trims the overhead of each call, which is most of the tail's cost.
    with torch.inference_mode() if on_host else contextlib.nullcontext():
        number = 0
        while sums.retrying(partial(run_round, number)):
            number += 1
    return Outcome(y, state.converged, state.iterations, moments)


def _request(rule: StepRule, number: int, on_host: bool, waiting: list[int]) -> Request:
    """`waiting` counts the points that need each fallback. They wait until they can share a round."""
    usual, wider, exact = waiting
    if exact > usual + wider:
        fallback = Fallback.EXACT
    else:
        fallback = Fallback.WIDER if wider and usual <= max(wider, _FEW_POINTS) else Fallback.NONE
    if on_host:
        return Request(rule.order, _HOST_MARGINS[min(number, 1)], _HOST_STEPS, fallback=fallback)
    return Request(rule.order, _DEVICE_MARGIN, _DEVICE_STEPS, fallback=fallback)


class _Stepper:
    def __init__(self, rule: StepRule, stopping: Stopping, observer: Observer | None) -> None:
        self.rule, self.stopping, self.observer = rule, stopping, observer
        space = rule.space
        self.accelerator = Accelerator(rule.path_tolerance, space.ambient_dim, space.device) if rule.leaps else None

    def no_history(self, y: Tensor) -> Tensor:
        return self.accelerator.no_history(y) if self.accelerator else y[:0].float()

    def advance(
        self,
        block: Block,
        rows: Tensor,
        y: Tensor,
        iterations: Tensor,
        history: Tensor,
        request: Request,
        on_host: bool,
    ) -> tuple[_State, Moments]:
        """Step one block until planning anew is cheaper."""
        rule, stopping, accelerator, count = self.rule, self.stopping, self.accelerator, len(rows)
        probe, live, covered, steps = y, torch.ones_like(rows, dtype=torch.bool), None, 0
        # In whole steps of the block, what idle points may waste before they have paid for a new plan.
        patience, between_reads = (
            block.plan_steps + (_HOST_PLAN_POINTS if on_host else _DEVICE_PLAN_POINTS) / count,
            1 if on_host else _DEVICE_READS,
        )
        while True:
            moments, trusted = block.evaluate(probe)
            step = rule.step(probe, moments)
            residual = stopping.residual(probe, moments, step) if stopping.residual else None
            size, is_small, goes_on, live = _judge(
                step, residual, iterations, live, trusted, stopping.tol, stopping.max_iter
            )
            move = rule.restrict(step, iterations)
            if accelerator:
                move, recent = accelerator.leap(step, size, history)
                history = recent if covered is None else torch.where(live, recent, history)
            y, iterations = _move(y, rule.space.retract(probe + move), iterations, live)
            if self.observer:
                self.observer(rows, y, iterations)
            was_covered, covered = covered, block.covers(y)
            live, probe = (live, y) if covered is None else (live & covered, torch.where(covered, y, probe))

            steps += 1
            if steps % between_reads == 0:
                masks = live[None] if covered is None else torch.stack([live, covered])
                moving, *inside = masks.count_nonzero(1).tolist()
                idle = 1 - moving / count
                patience -= idle * between_reads
                # Those that have left the block must not wait for its slowest point.
                is_overdue = min(inside, default=count) < count and steps >= _DEVICE_STEPS
                if patience <= 0 or idle == 1 or is_overdue:
                    break
        fallback, converged, history = _verdict(
            goes_on, is_small, history, was_covered, trusted, int(request.fallback), _FINISHED
        )
        return _State(rule.space.wrap(y), iterations, history, fallback, converged), moments


def _judge(
    step: Tensor,
    residual: Tensor | None,
    iterations: Tensor,
    live: Tensor,
    trusted: Tensor | None,
    tol: float,
    max_iter: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each step's length, whether it is small, whether the point would go on, and whether it does."""
    size = length(step)
    is_small = (size if residual is None else residual) < tol
    goes_on = (iterations < max_iter).masked_fill_(is_small, False)
    return size, is_small, goes_on, live & (goes_on if trusted is None else goes_on & trusted)


def _move(y: Tensor, moved: Tensor, iterations: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
    return torch.where(live, moved, y), iterations + live


def _verdict(
    goes_on: Tensor,
    is_small: Tensor,
    history: Tensor,
    covered: Tensor | None,
    trusted: Tensor | None,
    fallback: int,
    finished: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Points that do not move are evaluated again with the same outcome, so the last one tells why each stopped."""
    needs = (~goes_on if covered is None else covered.masked_fill(goes_on, False)) * finished
    if trusted is not None:
        needs, history = needs.masked_fill_(~trusted, fallback + 1), history.masked_fill(~trusted, float("nan"))
    return needs, is_small & (needs == finished), history
