"""Prediction: substeps in which every part flows, loses its flux to other sheets, and is merged with what arrives."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from memjax._linalg import is_single, ramp
from memjax._status import Status, flag
from memjax._trees import select
from memjax.compiling._loop import while_loop
from memjax.compiling._tracing import inlined
from memjax.filtering._dynamics import Dynamics, Scalar
from memjax.filtering._events import Tally
from memjax.filtering._mass import Mass
from memjax.filtering.closed_form._attempt import attempt
from memjax.filtering.closed_form._control import DIFFERENTIATED, TOLERANCE, Trial, tolerance
from memjax.filtering.closed_form._flow import Linear
from memjax.filtering.closed_form._jumps import Substep
from memjax.filtering.closed_form._layout import Layout
from memjax.filtering.closed_form._leap import can_leap, leap
from memjax.filtering.closed_form._level import NOTHING
from memjax.filtering.closed_form._listening import Listener, close_window
from memjax.filtering.closed_form._model import Model
from memjax.filtering.closed_form._regroup import forget_jumps, regroup, tidied


class Progress(NamedTuple):
    """The parts of all modes within an interval, and what has happened in it so far."""

    remaining: Scalar
    parts: Mass
    trial: Trial
    status: Int[Array, ""]
    substeps: Int[Array, ""]
    jumps: Scalar
    lost: Scalar
    """How much of the belief's shape was lost, as a variance in its own deviations."""
    dropped: Scalar
    """The mass that was let go."""
    tally: Tally | None


def predict(model: Model, layout: Layout, dynamics: Dynamics, parts: Mass, max_substeps: int) -> Progress:
    """Carry the parts over the interval of `dynamics`."""
    allowed, longest = tolerance(layout.labels.width), Linear.of(model).longest() if model.is_linear else jnp.inf
    longest = longest if dynamics.max_step is None else jnp.minimum(longest, dynamics.max_step)
    smooth = model.is_smooth
    heard = any(edge.diffusive and layout.place_among_observed(edge) >= 0 for edge in layout.edges)

    @inlined
    def turn(before: Progress) -> Progress:
        if can_leap(model, layout) and dynamics.max_step is None and dynamics.events is None:
            covered, leapt = leap(model, layout, before.remaining, before.parts, before.trial.failures == 0)
            before = before._replace(remaining=before.remaining * (1 - covered), parts=leapt)
        substep, fraction, forced = _plan(model, layout, dynamics, before, longest, max_substeps)
        tried = attempt(substep, before.parts)
        outcome, (_, _, t, length, _, listener, fading) = tried.outcome, substep
        error = outcome.errors.total(heard=heard)
        accepted, trial = before.trial.judge(
            length, error / allowed, forced, smooth and before.substeps < DIFFERENTIATED
        )
        if listener is not None:
            # A substep that an event has cut short says nothing against a longer one.
            resumed = accepted & (4 * length < before.trial.length)
            trial = trial._replace(length=jnp.where(resumed, before.trial.length, trial.length))
        parts, lost = regroup(substep, tried, accepted)

        status = flag(forced & ~((error < 10 * TOLERANCE) & (length < 3 * longest)), Status.UNRESOLVED)
        status |= flag(outcome.resting > TOLERANCE, Status.AT_REST) | before.status
        status |= flag(outcome.astray * fading > 2 * TOLERANCE, Status.UNRESOLVED)
        if is_single(t):
            status |= flag(tried.swallowed * fading > 0.5, Status.ROUNDED | Status.UNRESOLVED)
        jumps, tally = before.jumps + outcome.jumps, before.tally
        if listener is not None:
            parts, tally, missed = close_window(layout, listener, t + length, parts)
            status, jumps = status | missed, jumps + (tally.closed - listener.tally.closed).astype(t.dtype)
        remaining = jnp.where((fraction < 1) & jnp.isfinite(parts.weight.sum()), before.remaining - length, 0)
        counts = before.substeps + 1, jumps, before.lost + lost, before.dropped + tried.dropped
        return select(
            accepted, Progress(remaining, tidied(parts), trial, status, *counts, tally), before._replace(trial=trial)
        )

    zero, none = jnp.zeros_like(dynamics.span), jnp.int32(0)
    # A substep takes two spontaneous jumps at most, and a sample that shows three must not be impossible.
    first = Trial(dynamics.span / (2 if layout.rates else 1), none)
    parts, lost = select(dynamics.span > 0, forget_jumps(layout, parts), (parts, zero))
    start = Progress(dynamics.span, parts, first, none, none, zero, lost, zero, dynamics.tally)
    # A trial of a flow that bends can overflow before it is refused.
    refused = None if model.is_linear else lambda after: after.trial.failures > 0
    end = while_loop(lambda progress: progress.remaining > 0, turn, start, idle=refused)
    status = flag(jnp.isnan(end.remaining), Status.NOT_FINITE) | flag(end.dropped > TOLERANCE, Status.UNRESOLVED)
    return end._replace(status=end.status | status)


def _plan(
    model: Model, layout: Layout, dynamics: Dynamics, before: Progress, longest: Scalar | float, max_substeps: int
) -> tuple[Substep, Scalar, Bool[Array, ""]]:
    """Give the next substep, its share of the time that is left, and whether it has to be taken whatever its error."""
    t, listener = dynamics.start + (dynamics.span - before.remaining), None
    wanted = jnp.minimum(before.trial.length, longest)
    if dynamics.events is not None and before.tally is not None:
        listener = Listener(dynamics.events.window(before.tally), before.tally, t)
        wanted = jnp.minimum(wanted, listener.window.longest_step(t))
    # The last eighth of the substeps share out what is left, however coarsely.
    spare, shortest = (max_substeps - before.substeps).astype(t.dtype), max(NOTHING, 4 * float(jnp.finfo(t.dtype).eps))
    least = jnp.where(spare <= max(max_substeps // 8, 1), 1 / spare.clip(1), shortest)
    asked = wanted / jnp.where(before.remaining > 0, before.remaining, 1)
    fraction = jnp.clip(asked, least, 1)
    # A last substep that is about to vanish, as a parameter changes, must change nothing.
    fading = jnp.where(before.substeps > 0, ramp(1 / jnp.maximum(asked, 1), 0, 0.5), 1)
    left = 1 / fraction - 1
    substep = Substep(model, layout, t, fraction * before.remaining, left, listener, fading)
    return substep, fraction, ~(fraction > least)
