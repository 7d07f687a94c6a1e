"""The one loop that takes points to ridges and to modes, in every geometry.

It runs in rounds. A round plans blocks for the unfinished points and steps each block several times. Within
a round, masks hold the points that have converged or have left the region that their block covers.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._estimation.acceleration import stretch
from torchridge._estimation.steps import StepRule
from torchridge._geometry.arrays import length
from torchridge._sums.device import is_host
from torchridge._sums.interface import Block, Moments, Points, Request, Sums, empty_moments, store

Progress = Callable[[int, int], None]  # Called with the finished points and all points.
Observer = Callable[[Tensor, Tensor, Tensor], None]  # Called with rows, their new positions and step counts.

_HOST_MARGINS = (0.8, 0.6)  # In the first round, and later.
_HOST_STEPS = 4
_PATIENCE, _PLAN_POINTS = 1.5, 1000  # A plan costs so many steps, and as much as stepping so many points once.
_DEVICE_MARGIN = 2.0
_DEVICE_STEPS = (48, 64, 128)  # Planning synchronises, so rounds are long where that is dear.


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
    converged: Tensor
    finished: Tensor
    iterations: Tensor
    last_step: Tensor
    last_stretch: Tensor


@torch.no_grad()
def iterate(
    sums: Sums,
    start: Points,
    rule: StepRule,
    stopping: Stopping,
    progress: Progress | None = None,
    observer: Observer | None = None,
) -> Outcome:
    y, count = start.y.clone(), start.y.shape[1]
    no = torch.zeros_like(start.member, dtype=torch.bool)
    state = _State(y, no, no.clone(), torch.zeros_like(start.member), torch.zeros_like(y), y.new_zeros(count))
    moments = empty_moments(y, rule.order)
    on_host = is_host(y.device)

    def run_round(number: int) -> bool:
        active = (~state.finished).nonzero()[:, 0]
        if progress:
            progress(count - len(active), count)
        if len(active) == 0:
            return False
        if on_host:
            request = Request(rule.order, _HOST_MARGINS[min(number, 1)], _HOST_STEPS)
        else:
            steps = min(_DEVICE_STEPS[min(number, len(_DEVICE_STEPS) - 1)], stopping.max_iter + 2)
            request = Request(rule.order, _DEVICE_MARGIN, steps)
        for block in sums.blocks(Points(y, start.member).take(active), request):
            rows = active.index_select(0, block.rows)
            own = _State(*(field.index_select(field.ndim - 1, rows) for field in state))
            own, last = _advance(block, rows, own, rule, stopping, None if on_host else request.steps, observer)
            own = own._replace(y=rule.space.wrap(own.y))
            del block
            store(moments, rows, last, rule.order)
            for whole, part in zip(state, own, strict=True):
                whole.index_copy_(whole.ndim - 1, rows, part)
            if progress and on_host:
                progress(int(state.finished.sum()), count)
        return True

    number = 0
    # Inference mode trims the overhead of each call, which is most of the tail's cost.
    with torch.inference_mode() if on_host else contextlib.nullcontext():
        while sums.retrying(partial(run_round, number)):
            number += 1
    return Outcome(y, state.converged, state.iterations, moments)


def _advance(
    block: Block,
    rows: Tensor,
    state: _State,
    rule: StepRule,
    stopping: Stopping,
    steps: int | None,
    observer: Observer | None,
) -> tuple[_State, Moments]:
    """Step one block `steps` times without reading a value, or else until planning anew is cheaper."""
    y, converged, finished, iterations, last_step, last_stretch = state
    probe, live = y, ~finished
    # In whole steps of the block, what idle points may waste before they have paid for a new plan.
    patience = _PATIENCE + _PLAN_POINTS / len(rows) if steps is None else steps
    while True:
        moments = block.moments(probe)
        step = rule.step(probe, moments)
        size = length(step)
        residual = stopping.residual(probe, moments, step) if stopping.residual else size
        converged = converged | (live & (residual < stopping.tol))
        finished = finished | converged | (live & (iterations >= stopping.max_iter))
        live = live & ~finished

        move = rule.restrict(step, iterations)
        if rule.tuned and not rule.componentwise:
            factor = stretch(step, size, last_step, last_stretch, rule.path_error)
            last_step, last_stretch = (torch.where(live, step, last_step), torch.where(live, factor, last_stretch))
            move = move * factor
        y = torch.where(live, rule.space.retract(probe + move), y)
        iterations = iterations + live
        if observer:
            observer(rows, y, iterations)
        live = live & block.covers(y)
        probe = torch.where(live, y, probe)

        idle = 1 - int(live.sum()) / len(rows) if steps is None else None
        patience -= 1 if idle is None else idle
        if patience <= 0 or idle == 1:
            return _State(y, converged, finished, iterations, last_step, last_stretch), moments
