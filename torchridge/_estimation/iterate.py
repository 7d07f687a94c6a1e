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

from torchridge._estimation.acceleration import Accelerator, History
from torchridge._estimation.steps import StepRule
from torchridge._geometry.arrays import columns, length, put_columns
from torchridge._sums.device import is_host
from torchridge._sums.interface import Block, Care, Moments, Points, Request, Sums, empty_moments, store

Progress = Callable[[int, int], None]  # Called with the finished points and all points.
Observer = Callable[[Tensor, Tensor, Tensor], None]  # Called with rows, their new positions and step counts.

_HOST_MARGINS = (0.8, 0.6)  # In the first round, and later.
_HOST_STEPS = 4
_PLAN_POINTS = 1000  # A plan's calls cost as much as stepping so many points once.
_FEW_POINTS = 500  # So few cost only calls, whatever care they get.
_FINISHED = Care.FULL + 1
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
    iterations: Tensor
    care: Tensor  # What the point's next block needs, or _FINISHED.
    history: Tensor


@torch.no_grad()
def iterate(
    sums: Sums,
    start: Points,
    rule: StepRule,
    stopping: Stopping,
    progress: Progress | None = None,
    observer: Observer | None = None,
) -> Outcome:
    y, count, zeros = start.y.clone(), start.y.shape[1], torch.zeros_like(start.member)
    state = _State(y, zeros.bool(), zeros, zeros.clone(), History.unknown(y))
    moments, on_host = empty_moments(y, rule.order), is_host(y.device)
    stepper, degrees = _Stepper(rule, stopping, observer), torch.arange(_FINISHED + 1, device=y.device)[:, None]

    def run_round(number: int) -> bool:
        waiting = (state.care == degrees).count_nonzero(1).tolist()
        if progress:
            progress(waiting[_FINISHED], count)
        if waiting[_FINISHED] == count:
            return False
        request = _request(rule, stopping, number, on_host, waiting)
        is_due = state.care == Care.FULL if request.care == Care.FULL else state.care <= request.care
        active = is_due.nonzero()[:, 0]
        for block in sums.blocks(Points(y, start.member).take(active), request):
            rows = active.index_select(0, block.rows)
            own = _State(*(columns(field, rows) for field in state))
            own, last = stepper.advance(block, rows, own, request, on_host)
            del block
            store(moments, rows, last, rule.order)
            for whole, part in zip(state, own, strict=True):
                put_columns(whole, rows, part)
            if progress and on_host:
                progress(int((state.care == _FINISHED).sum()), count)
        return True

    number = 0
    # Inference mode trims the overhead of each call, which is most of the tail's cost.
    with torch.inference_mode() if on_host else contextlib.nullcontext():
        while sums.retrying(partial(run_round, number)):
            number += 1
    return Outcome(y, state.converged, state.iterations, moments)


def _request(rule: StepRule, stopping: Stopping, number: int, on_host: bool, waiting: list[int]) -> Request:
    """`waiting` counts the points that need each degree of care. They wait until they can share a round."""
    usual, more, full, _ = waiting
    care = Care.FULL if full > usual + more else Care.MORE if usual <= max(more, _FEW_POINTS) else Care.USUAL
    if on_host:
        return Request(rule.order, _HOST_MARGINS[min(number, 1)], _HOST_STEPS, care=care)
    steps = min(_DEVICE_STEPS[min(number, len(_DEVICE_STEPS) - 1)], stopping.max_iter + 2)
    return Request(rule.order, _DEVICE_MARGIN, steps, care=care)


class _Stepper:
    def __init__(self, rule: StepRule, stopping: Stopping, observer: Observer | None) -> None:
        self.rule, self.stopping, self.observer = rule, stopping, observer
        is_accelerated = rule.tuned and not rule.componentwise
        self.accelerator = Accelerator(rule.allowance, rule.space.device) if is_accelerated else None

    def advance(
        self, block: Block, rows: Tensor, state: _State, request: Request, on_host: bool
    ) -> tuple[_State, Moments]:
        """Step one block until planning anew is cheaper or, off the host, so many times without reading a value."""
        rule, stopping, (y, converged, iterations, *_) = self.rule, self.stopping, state
        probe, live, history = y, ~converged, History.unpacked(state.history)
        # In whole steps of the block, what idle points may waste before they have paid for a new plan.
        patience = block.plan_steps + _PLAN_POINTS / len(rows) if on_host else request.steps
        covered = None
        while True:
            moments, trusted = block.evaluate(probe)
            step = rule.step(probe, moments)
            size = length(step)
            is_small = (stopping.residual(probe, moments, step) if stopping.residual else size) < stopping.tol
            # Points that do not move are evaluated again, with the same outcome. So the last one tells why.
            goes_on = ~is_small & (iterations < stopping.max_iter)
            live &= goes_on if trusted is None else goes_on & trusted
            move = rule.restrict(step, iterations)
            if self.accelerator:
                move, recent = self.accelerator.leap(step.float(), size.float(), history)
                history = (
                    recent
                    if covered is None
                    else History(*(torch.where(live, *pair) for pair in zip(recent, history, strict=True)))
                )
            y = torch.where(live, rule.space.retract(probe + move), y)
            iterations = iterations + live
            if self.observer:
                self.observer(rows, y, iterations)
            left = None if covered is None else ~covered
            if (covered := block.covers(y)) is None:
                probe = y
            else:
                live &= covered
                probe = torch.where(covered, y, probe)

            idle = 1 - int(live.count_nonzero()) / len(rows) if on_host else None
            patience -= 1 if idle is None else idle
            if patience <= 0 or idle == 1:
                break
        is_final = ~goes_on if left is None else ~goes_on & ~left
        care = is_final * _FINISHED
        if trusted is not None:
            care = torch.where(trusted, care, request.care + 1)
        packed = history.packed() if trusted is None else history.packed().masked_fill_(~trusted, torch.nan)
        return _State(rule.space.wrap(y), is_small & (care == _FINISHED), iterations, care, packed), moments
