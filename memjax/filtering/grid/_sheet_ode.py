"""Dynkin's equation between jumps, `d E[f] / dt = E[generator f]`, integrated by diffrax.

These are equations (4) to (8) of Iwasaki et al. The moments are held in a frame that moves with the mean linear part of
the drift. There the closure can stay as it is for a whole substep, which is exact for an affine drift. The generator
comes from autodiff.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from memjax._linalg import TINY, cholesky, diagonal, dot, identity, root, sandwich, solve_lower
from memjax.compiling._dependence import depends, has_constant_slope
from memjax.compiling._tracing import detached
from memjax.filtering._dynamics import Dynamics, Matrix, Scalar, Vector
from memjax.filtering._mass import Mass
from memjax.filtering.grid._closure import Fitted
from memjax.filtering.grid._taylor import expectation
from memjax.maxent._basis import monomials

Times = Float[Array, " time"]

# The error that diffrax may estimate for a step: in deviations of the mean, and relative to the variance.
_TOLERANCE = 1e-3
# The mean may also be off by this part of its change, since a sheet can be narrower than any step is accurate.
_RELATIVE = 1e-6
# Units in the last place that the stages may lose, which is more than that in float32.
_ROUNDING = 8
# A trial that fails shortens the step by at most this factor. That many trials reach 1e-8 of the first.
_LEAST_FACTOR, _TRIALS = 0.2, 12
# Trials end this close to the tolerance, so that the step is continuous in the parameters to about 0.2 %.
_CLOSE_ENOUGH = 1.01
# The error that Tsitouras's pair estimates grows as this power of the step.
_ERROR_ORDER = 5


class Transition(NamedTuple):
    """Where a mean ends, the map of offsets from it, and the covariance that the diffusion has added."""

    mean: Vector
    matrix: Matrix
    noise: Matrix


def _solve(field: Callable[[Any, Any], Any], start: Any, dtype: Any) -> tuple[Any, Any, Callable[[Scalar], Any]]:
    """Take one step over the unit interval. Return its end, the estimate of its error, and its interpolant.

    The method is that of Tsitouras (Computers & Mathematics with Applications 62, 2011).
    """
    import diffrax

    # The other kinds of loop over the stages lack a forward or a reverse derivative.
    solver, term = diffrax.Tsit5(scan_kind="bounded"), diffrax.ODETerm(lambda s, y, _: field(s, y))
    zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
    state = solver.init(term, zero, one, start, None)
    end, error, dense, _, _ = solver.step(term, zero, one, start, None, state, made_jump=False)
    return end, error, solver.interpolation_cls(t0=zero, t1=one, **dense).evaluate


def _scaled_error(cov: Matrix, end: Transition, error: Transition) -> Scalar:
    """Measure a step's error in tolerances, for a mass that starts with `cov`. `end.mean` is the mean's change."""
    variance = diagonal(sandwich(end.matrix, cov) + end.noise)
    of_variance = 2 * jnp.sum(dot(error.matrix, cov) * end.matrix, 1) + diagonal(error.noise)
    relative = max(_RELATIVE, _ROUNDING * float(jnp.finfo(cov.dtype).eps))
    errors = jnp.maximum(
        jnp.abs(error.mean) / (_TOLERANCE * root(variance) + relative * jnp.abs(end.mean) + TINY),
        jnp.abs(of_variance) / (_TOLERANCE * jnp.abs(variance) + TINY**2),
    )
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(errors.sum() + variance.sum()), errors.max(), jnp.inf))


def controlled_step(dynamics: Dynamics, mass: Mass, step: Scalar) -> Scalar:
    """Shorten `step` until diffrax's error estimate for the sheet's mean and covariance is within tolerance.

    This is the usual control of an embedded pair (Hairer, Norsett and Wanner, Solving Ordinary Differential
    Equations I, section II.4). The trials need no grid, and are not differentiated, so one that overflows is harmless.
    """

    def shorten(state: tuple[Scalar, Scalar, Array]) -> tuple[Scalar, Scalar, Array]:
        step, _, count = state
        end, error, _ = _solve(lambda s, y: _packet_rates(dynamics, s, mass, 0.0, step, y), _at_rest(mass), step.dtype)
        error = _scaled_error(mass.cov, end, error)
        return step * jnp.clip(error ** (-1 / _ERROR_ORDER), _LEAST_FACTOR, 1), error, count + 1

    def failed(state: tuple[Scalar, Scalar, Array]) -> Array:
        return (state[1] > _CLOSE_ENOUGH) & (state[2] < _TRIALS)

    return detached(lambda: jax.lax.while_loop(failed, shorten, (step, jnp.full_like(step, jnp.inf), jnp.int32(0)))[0])


class Carried(NamedTuple):
    """A sheet after some time, as `x = mean + matrix (y - E[y] + noise)`, with `y` as the closure has it."""

    mean: Vector
    matrix: Matrix
    inverse: Matrix
    noise: Matrix
    """The covariance that the diffusion has added, in the coordinates `y`."""
    rest: Float[Array, " moment"] | None
    """What a nonlinear drift and a diffusion that varies add to the central moments of `y`, above order 2."""

    def widened(self, cov: Matrix) -> Matrix:
        """Give the frame that takes in the noise by stretching `y`, whose covariance is `cov`."""
        stretch = dot(cholesky(cov + self.noise), solve_lower(cholesky(cov), identity(cov)))
        return dot(self.matrix, stretch)


def carry_sheet(dynamics: Dynamics, fitted: Fitted, own: Mass) -> tuple[Carried, Callable[[Scalar], Carried], Scalar]:
    """Integrate a sheet's frame and moments. `own` holds the fitted density's moments on its grid.

    Returns:
        The sheet at the end, and at any time before; and diffrax's estimate of the error, in tolerances.
    """
    grid, order, weights = fitted.closure.grid, fitted.closure.layout.order, fitted.probabilities
    offsets, origin = fitted.nodes - own.mean[None], grid.points(own.mean[None])[0]
    bends = depends(lambda x: (dynamics.jacobian(0.0, x), dynamics.noise(0.0, x)), origin)

    def field(s: Scalar, state: Carried) -> Carried:
        center = origin + state.mean
        spread = dot(offsets, state.widened(own.cov).T)

        def local(offset: Vector) -> tuple[Vector, Matrix, Matrix]:
            x = center + offset
            return dynamics.velocity(s, x), dynamics.jacobian(s, x), dynamics.noise(s, x)

        values = jax.vmap(local)(spread) if bends else None
        velocity, slope, noise = local(0 * center) if values is None else (dot(weights, v) for v in values)
        rest = None
        if values is not None and state.rest is not None:
            drifts = dot(values[0] - velocity[None] - dot(spread, slope.T), state.inverse.T)
            noises = jax.vmap(sandwich, (None, 0))(state.inverse, values[2] - noise[None])
            points = dot(spread, state.inverse.T)
            rest = dot(weights, jax.vmap(lambda *at: _generator(order, *at))(points, drifts, noises))
        return Carried(
            velocity,
            dot(slope, state.matrix),
            -dot(state.inverse, slope),
            sandwich(state.inverse, noise),
            rest,
        )

    rest = jnp.zeros_like(own.central) if bends and own.central is not None else None
    # The mean starts from zero, so that the stages' rounding errors scale with its change.
    start = Carried(0 * origin, grid.matrix, grid.inverse, 0 * grid.matrix, rest)
    end, error, between = _solve(field, start, origin.dtype)
    flights = (Transition(x.mean, x.matrix, sandwich(end.matrix, x.noise)) for x in (end, error))

    def placed(state: Carried) -> Carried:
        return state._replace(mean=origin + state.mean)

    return placed(end), lambda s: placed(between(s)), _scaled_error(own.cov, *flights)


def nonlinearity(dynamics: Dynamics, fitted: Fitted, own: Mass, middle: Carried) -> Scalar:
    """Give how far the part of the drift that is not affine moves a sheet's points in a substep, in deviations.

    For a quadratic drift in one state, the skewness that the sheet gains is `3 sqrt(2)` times this.
    """
    if has_constant_slope(lambda x: dynamics.velocity(0.5, x), middle.mean):
        return jnp.zeros_like(dynamics.span)
    weights, offsets = fitted.probabilities, dot(fitted.nodes - own.mean[None], middle.widened(own.cov).T)
    drifts, slopes = (
        jax.vmap(f, (None, 0))(0.5, middle.mean[None] + offsets) for f in (dynamics.velocity, dynamics.jacobian)
    )
    misses = drifts - dot(weights, drifts)[None] - dot(offsets, dot(weights, slopes).T)
    return jax.lax.stop_gradient(root(jnp.max(dot(weights, misses**2) / (dot(weights, offsets**2) + TINY**2))))


def _generator(order: int, y: Vector, drift: Vector, noise: Matrix) -> Float[Array, " moment"]:
    """Apply `drift . grad + tr(noise hess) / 2` to every monomial at one point."""
    slopes = jax.jacfwd(lambda y: monomials(y, order))
    return dot(slopes(y), drift) + jnp.sum(jax.jacfwd(slopes)(y) * noise[None], (1, 2)) / 2


def _at_rest(mass: Mass) -> Transition:
    return Transition(jnp.zeros_like(mass.mean), identity(mass.mean), jnp.zeros_like(mass.cov))


def _packet_rates(
    dynamics: Dynamics, s: Scalar, packet: Mass, start: Scalar | float, duration: Scalar, state: Transition
) -> Transition:
    """Give the rates of a Gaussian's mean and covariance, to second order in its spread, per `duration`."""
    s, x = start + s * duration, packet.mean + state.mean
    cov = sandwich(state.matrix, packet.cov) + state.noise
    slope = dynamics.jacobian(s, x)
    half = dot(slope, state.noise)
    velocity, noise = (expectation(lambda x, f=f: f(s, x), x, cov) for f in (dynamics.velocity, dynamics.noise))
    return Transition(duration * velocity, duration * dot(slope, state.matrix), duration * (half + half.T + noise))


def carry_packets(dynamics: Dynamics, packets: Mass, times: Times, durations: Times) -> Transition:
    """Integrate the mean and the covariance of each packet of inflow, over its own span of time."""

    def field(s: Scalar, states: Transition) -> Transition:
        return jax.vmap(lambda *each: _packet_rates(dynamics, s, *each))(packets, times, durations, states)

    end, _, _ = _solve(field, jax.vmap(_at_rest)(packets), times.dtype)
    return end._replace(mean=packets.mean + end.mean)
