"""Climbing to the nearest maximum with an optax optimiser, driven from Python."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from memjax._arrays import as_argument, as_float
from memjax.compiling._effort import BRIEFLY
from memjax.learning._likelihood import Likelihood, Point, best

# The steps that L-BFGS remembers. Its vectors are padded to a multiple of this length too, to share a program.
_MEMORY = 16
# Fresh scores say more than the memory of a step that gained this much, and so crossed several standard errors.
_FAR = 10.0
# The reverse passes that give the scales of many parameters, and the trials of a line search.
_PASSES, _TRIALS = 4, 8
# The longest step of a bounded parameter, in its chart: a factor of about 4, or half of a closed interval.
_LONGEST = 0.6
# Steps after which a given optimiser is taken to have stalled, if none of them brought a gain.
_PATIENCE = 50
# The damping of the metric, whose diagonal is 1: enough to factor a flat direction, and at most.
_DAMPING = (1e-9, 0.1)
# A line search ends when it could gain only this share of the tolerance, and a given optimiser when it promises this.
_WORTH_TRIAL, _WORTH_STEP = 0.1, 0.01
# A line search lengthens or shortens a step by this factor at most.
_GROWTH = 4
# A chart ends here, at a factor of 1e34 on the distance from the bound, so that nothing overflows.
_CHART_END = 40


@dataclasses.dataclass
class Budget:
    """The steps that the optimiser has taken, and may take."""

    most: int
    spent: int = 0

    def take(self) -> bool:
        """Spend one step, if there is one left."""
        left = self.spent < self.most
        self.spent += left
        return left


@functools.partial(jax.jit, compiler_options=BRIEFLY)
def _lbfgs(places: Any, gradients: Any) -> Any:
    """Give the step of optax's L-BFGS (Liu and Nocedal, 1989) at the last of some places, after the earlier ones."""
    import optax

    scaling = optax.scale_by_lbfgs(memory_size=_MEMORY)

    def visit(state: Any, pair: Any) -> Any:
        return scaling.update(pair[1], state, pair[0])[::-1]

    return jax.lax.scan(visit, scaling.init(places[0]), (places, gradients))[1][-1]


@contextlib.contextmanager
def _lenient() -> Iterator[None]:
    """Allow the promotions that optax relies on, for users who forbid them in their own code."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


class Chart:
    """Unbounded coordinates `u` about a vector, in which a bound is an ordinary stationary point.

    Between two bounds `x = lower + (upper - lower) sin(u)^2`. With one, `x = bound + (start - bound)
    sinh(u)^2`, so that far from it a step is a ratio. With none, `x = u`.
    """

    def __init__(self, vector: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self._closed = np.isfinite(lower) & np.isfinite(upper)
        self.bounded = np.isfinite(lower) | np.isfinite(upper)
        self._base = np.where(np.isfinite(lower), lower, np.where(self.bounded, upper, 0))
        self._width = np.where(self._closed, upper, vector) - self._base
        self.origin = self.place(vector)

    def place(self, x: np.ndarray) -> np.ndarray:
        """Give `u`."""
        root = np.sqrt(np.abs(np.divide(x - self._base, self._width, out=np.zeros(len(x)), where=self._width != 0)))
        return np.where(self._closed, np.arcsin(np.minimum(root, 1)), np.where(self.bounded, np.arcsinh(root), x))

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give `x` and its first two derivatives."""
        a = np.clip(u, -_CHART_END, _CHART_END)
        curves = np.where(
            self._closed,
            [np.sin(u) ** 2, np.sin(2 * u), 2 * np.cos(2 * u)],
            [np.sinh(a) ** 2, np.sinh(2 * a), 2 * np.cosh(2 * a)],
        )
        x, slope, bend = np.where(self.bounded, self._width * curves, [u, np.ones_like(u), np.zeros_like(u)])
        return self._base + x, slope, bend


def climb(likelihood: Likelihood, point: Point, budget: Budget, tolerance: float) -> Point:
    """Take steps of Fisher scoring, corrected by L-BFGS, until they promise or gain less than `tolerance`."""
    past: list[Point] = []
    information, stalled = np.zeros(0), False
    while True:
        if point.information is not None:
            information = likelihood.information(point, 0)
        elif not past:
            # A few reverse passes give the scales well and the correlations poorly.
            information = np.diag(np.diag(likelihood.information(point, _PASSES)))
        chart = Chart(point.vector, likelihood.lower, likelihood.upper)
        step, rise = _step(likelihood, chart, [*past[-_MEMORY:], point], information)
        if not (rise > tolerance and budget.take()):
            return point
        better = best(point, likelihood.scored(_line_search(likelihood, chart, point, step, rise, tolerance)))
        gain = better.value - point.value
        if gain < tolerance and (stalled or not past):
            return better
        # The memory may be what misled a step, so it is dropped once before the climb gives up.
        forget = gain < tolerance or (gain > _FAR and point.information is not None)
        past, point, stalled = [] if forget else [*past, point], better, stalled or gain < tolerance


def _step(
    likelihood: Likelihood, chart: Chart, points: list[Point], information: np.ndarray
) -> tuple[np.ndarray, float]:
    """Give the step from the last point, in its chart, and the slope along it.

    optax works in coordinates that the information whitens, so units do not matter. The damping falls with the square
    of the gradient (Yamashita and Fukushima, Computing Supplementa 15, 2001).
    """
    from scipy.linalg import solve_triangular

    places = np.array([chart.place(point.vector) for point in points])
    slopes = np.array([likelihood.gradient(point) * chart(u)[1] for point, u in zip(points, places, strict=True)])
    _, slope, bend = chart(chart.origin)
    # The chart bends, which keeps a step short of the bound that the gradient points at.
    bending = np.abs(likelihood.gradient(points[-1])) * np.hypot(slope, bend) * chart.bounded
    metric = information * np.outer(slope, slope) + np.diag(bending)
    size = np.sqrt(np.diag(metric))
    unit = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    metric *= np.outer(unit, unit)
    np.fill_diagonal(metric, 1 + np.clip(np.max((slopes[-1] * unit) ** 2) / likelihood.samples, *_DAMPING))
    factor = np.linalg.cholesky(metric)
    # L-BFGS needs the slope to have fallen along every step that it remembers.
    rising = np.flatnonzero((np.diff(places, axis=0) * np.diff(slopes, axis=0)).sum(1) >= 0)
    rows = np.clip(np.arange(-_MEMORY - 1, 0) + len(points), rising.max(initial=-1) + 1, None)
    whitened = ((places - chart.origin) * size) @ factor, solve_triangular(factor, (slopes * unit).T, lower=True).T
    direction = whitened[1][-1]
    if rows[0] < rows[-1]:
        z, uphill = (np.pad(each[rows], ((0, 0), (0, -len(unit) % _MEMORY))) for each in whitened)
        with _lenient():
            direction = -np.asarray(_lbfgs(as_argument(z), as_argument(-uphill)), np.float64)[: len(unit)]
    step = unit * solve_triangular(factor, direction, lower=True, trans=1, check_finite=False)
    return step, float(slopes[-1] @ step)


def _line_search(
    likelihood: Likelihood, chart: Chart, start: Point, step: np.ndarray, rise: float, tolerance: float
) -> Point:
    """Find a higher point by the values alone, from the top of the parabola through each trial."""
    with np.errstate(divide="ignore"):
        longest = _LONGEST / np.abs(step[chart.bounded]).max(initial=0)
    point, length = start, min(1.0, longest)
    for _ in range(_TRIALS):
        trial = likelihood(chart(chart.origin + length * step)[0])
        if point is not start and trial.value <= point.value:
            break
        point, sag = best(point, trial), start.value + rise * length - trial.value
        factor = float(np.clip(rise * length / (2 * sag), 1 / _GROWTH, _GROWTH)) if sag > 0 else _GROWTH
        factor = min(factor, longest / length)
        # Within a factor of 2 of the top, the next step gains more than another trial would.
        if (point is trial and 2 / 3 < factor < 2) or rise * length * factor < _WORTH_TRIAL * tolerance:
            break
        length *= factor
    return point


def follow(optimizer: Any, likelihood: Likelihood, point: Point, budget: Budget, tolerance: float) -> Point:
    """Run any optax optimiser on the mean loss of a sample, and return the best point that it visits.

    Its parameters are those of `Chart`. One without bounds is in units of its own size, or of what one
    sample can tell if that is larger.
    """
    import optax

    chart = Chart(point.vector, likelihood.lower, likelihood.upper)
    information = np.diag(likelihood.information(point, _PASSES))
    variance = np.divide(1, information, out=np.zeros_like(information), where=information > 0)
    unit = np.where(chart.bounded, 1, np.maximum(np.abs(point.vector), np.sqrt(variance * likelihood.samples)))
    strictness = jax.numpy_dtype_promotion.value, jax.numpy_rank_promotion.value
    seen = {np.asarray(as_float(np.zeros(len(unit)))).tobytes(): point}

    def visit(z: Any) -> tuple[Point, Any, Any]:
        z = np.asarray(z)
        x, slope, _ = chart(chart.origin + unit * z)
        if z.tobytes() not in seen:
            # Inside a line search, other settings than the caller's would compile the filter again.
            dtypes, ranks = jax.numpy_dtype_promotion(strictness[0]), jax.numpy_rank_promotion(strictness[1])
            with jax.disable_jit(False), dtypes, ranks:
                seen.clear()
                seen[z.tobytes()] = likelihood(x, scored=True)
        trial = seen[z.tobytes()]
        mean, gradient = -1 / likelihood.samples, likelihood.gradient(trial)
        return trial, as_float(mean * trial.value), as_float(mean * gradient * slope * unit)

    @jax.custom_jvp
    def loss(z: Any) -> Any:
        return visit(z)[1]

    loss.defjvp(lambda z, dz: (visit(z[0])[1], visit(z[0])[2] @ dz[0]))
    optimizer = optax.with_extra_args_support(optimizer)
    z = as_float(np.zeros(len(unit)))
    state, top, mark, waited = optimizer.init(z), point, point.value, 0
    while waited < _PATIENCE and budget.take():
        _, value, gradient = visit(z)
        # With its loops run in Python, a line search calls the compiled likelihood instead of tracing it.
        with jax.disable_jit(), _lenient():
            update, state = optimizer.update(gradient, state, z, value=value, grad=gradient, value_fn=loss)
        for length in (1 / _GROWTH) ** np.arange(_TRIALS):
            moved = z + float(length) * jnp.asarray(update)
            if np.isfinite(moved).all() and (point := visit(moved)[0]).ok:
                break
        else:
            break
        z, top = moved, best(top, point)
        mark, waited = (top.value, 0) if top.value > mark + tolerance else (mark, waited + 1)
        if point is top and likelihood.gradient(point) ** 2 @ variance < _WORTH_STEP * tolerance:
            break
    return top
