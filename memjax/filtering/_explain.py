"""Words for a run that failed, with the place of a value that is not finite."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from memjax._status import Status, trusted
from memjax._trees import take
from memjax.filtering._engine import Inputs
from memjax.filtering._result import Result
from memjax.model._guards import AbstractGuard, Rate
from memjax.model._hybrid import AbstractSystem, Jump, Mode
from memjax.model._likelihood import AnySensor, Likelihood
from memjax.model._prior import Prior, mode_weights
from memjax.model._probes import axis_points
from memjax.model._sensor import Sensor

# Euler steps across the interval in which a run failed, from the mean and the points this many deviations beside it.
_STEPS, _DEVIATIONS = 200, 2.0

Function = Callable[[Array, Array, Any], Array]


def explain(system: AbstractSystem, sensor: AnySensor | None, prior: Prior, inputs: Inputs, result: Result) -> str:
    """Describe the first step of a result that cannot be trusted."""
    failed = np.flatnonzero(~np.asarray(trusted(result.status)))
    if not len(failed):
        return "Every step is ok."
    k, modes = int(failed[0]), system.modes()
    status, end = Status(int(result.status[k])) & Status.FAILED, result.belief.time[k]
    words = f"Step {k}, at t = {float(end):.6g}, is the first that failed: {status.name}."
    if result.status[k] & Status.ROUNDED.value:
        return f"{words} Rounding to float32 swallowed the belief or a step; set `jax_enable_x64`, or move the origin."
    if isinstance(sensor, Likelihood) and result.status[k] & Status.OUTLIER.value:
        return f"{words} The sensor's `log_density` finds that sample impossible for every state of the belief."
    if not status & Status.NOT_FINITE:
        return words
    span, y, u = take((inputs.span, inputs.y, inputs.control), k)
    if k:
        before = result.belief[k - 1]
        heaviest = [take(mixture.mass, jnp.argmax(mixture.mass.weight)) for mixture in before._sheets]
        points = [_star(mass.mean, mass.cov) * before._scale[None] for mass in heaviest]
        weights = before.mode_probabilities
    else:
        points, weights = [_star(prior.mean, prior.cov)] * len(modes), mode_weights(prior, len(modes))
    points = [xs if weight > 0 else xs[:0] for xs, weight in zip(points, weights, strict=True)]
    with jax.debug_nans(False):
        fault, points = _follow(modes, points, end - span, span, u)
        for index, xs in enumerate(points):
            if fault is None and isinstance(sensor, Sensor) and y is not None:
                given, sample = sensor.given(end, u, index), jnp.where(jnp.isfinite(y), y, 1)
                name = f"sensor's residual in mode {index}"
                fault = _first_fault(name, lambda t, x, u, s=given, y=sample: s.evaluate(y, x), end, xs, u)
    return f"{words} {fault or 'Every function is finite near the belief, so its moments may have overflowed.'}"


def _star(mean: Array, cov: Array) -> Array:
    """List a mean, and the points beside it along each axis."""
    return axis_points(mean, _DEVIATIONS * jnp.sqrt(jnp.diagonal(cov)))


def _first_fault(name: str, function: Function, t: Array, points: Array, u: Any) -> str | None:
    """Say where a function or its slope is not finite, if it is not at some of the points."""
    for subject, part in ((name, function), (f"slope of the {name}", jax.jacfwd(function, 1))):
        finite = np.isfinite(jax.vmap(part, (None, 0, None))(t, points, u)).all(axis=None) if len(points) else True
        for x in () if finite else points:
            if not np.isfinite(part(t, x, u)).all():
                return f"The {subject} is not finite at t = {float(t):.6g}, x = {np.asarray(x)}."
    return None


def _functions(index: int, mode: Mode) -> Iterator[tuple[str, Function]]:
    yield f"drift of mode {index}", mode.velocity
    yield f"diffusion of mode {index}", mode.loading
    for place, jump in enumerate(mode.jumps):
        if isinstance(jump.trigger, AbstractGuard):
            yield f"guard of jump {place} in mode {index}", jump.trigger.level
        elif isinstance(jump.trigger, Rate):
            yield f"rate of jump {place} in mode {index}", jump.trigger.intensity


def _follow(
    modes: Sequence[Mode], points: Sequence[Array], start: Array, span: Array, u: Any
) -> tuple[str | None, list[Array]]:
    """Follow each mode's points over an interval, through its jumps, until a function gives no finite value.

    Returns:
        Words for that, if it happens, and the last points.
    """
    points = list(points)
    for k in range(_STEPS + 1):
        t = start + span * k / _STEPS
        for index, mode in enumerate(modes):
            for name, function in _functions(index, mode) if len(points[index]) else ():
                if fault := _first_fault(name, function, t, points[index], u):
                    return fault, points
            points[index] += span / _STEPS * jax.vmap(mode.velocity, (None, 0, None))(t, points[index], u)
            for place, jump in enumerate(mode.jumps):
                tried, staying = _jumping(jump, t, points[index], u, first=k == 0)
                if not len(tried):
                    continue
                reset, target = functools.partial(_reset, jump), jump.target(index)
                if fault := _first_fault(f"reset of jump {place} in mode {index}", reset, t, tried, u):
                    return fault, points
                points[index] = staying
                points[target] = jnp.concatenate([points[target], jax.vmap(reset, (None, 0, None))(t, tried, u)])
    return None, points


def _jumping(jump: Jump, t: Array, points: Array, u: Any, *, first: bool) -> tuple[Array, Array]:
    """Give the points that take a jump and those that stay. One that may come at any time is tried on all, `first`."""
    guard = jump.trigger
    if not isinstance(guard, AbstractGuard):
        return points if first else points[:0], points
    behind = np.asarray(jax.vmap(lambda x: (guard.level(t, x, u) < 0) & jump.allowed(t, x, u))(points))
    return points[behind], points[~behind]


def _reset(jump: Jump, t: Array, x: Array, u: Any) -> Array:
    return jump.land(t, x, u, jnp.zeros(jump.noise_size, x.dtype))
