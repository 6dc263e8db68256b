"""A user's modes as the filter sees them: in scaled units, over a unit interval of time."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from memjax._linalg import dot
from memjax.compiling._extension import extended, undefined
from memjax.compiling._tracing import once
from memjax.filtering._events import EventLog, Tally
from memjax.model._guards import AbstractGuard, Plane, Rate, Surface
from memjax.model._hybrid import Jump, Mode

Scalar = Float[Array, ""]
Vector = Float[Array, " state"]
Matrix = Float[Array, "state state"]


def traced_once(modes: Sequence[Mode]) -> tuple[Mode, ...]:
    """Give modes whose functions run the user's Python once, however often they are called.

    Drifts, diffusions, guards and rates are `extended`. `outside_domain` tells where that hides a fault.
    """

    def traced(function: Any, extend: bool = True) -> Any:
        def evaluate(*point: Any) -> Array:
            return jnp.asarray(function(*point), point[0].dtype)

        return None if function is None else once(functools.partial(extended, evaluate) if extend else evaluate)

    def jump_once(jump: Jump) -> Jump:
        trigger = jump.trigger
        if isinstance(trigger, Surface | Rate):
            trigger = dataclasses.replace(trigger, function=traced(trigger.function))
        elif isinstance(trigger, Plane) and callable(trigger.offset):
            trigger = dataclasses.replace(trigger, offset=traced(trigger.offset, False))
        return dataclasses.replace(jump, trigger=trigger, reset=traced(jump.reset, False), when=traced(jump.when))

    return tuple(Mode(traced(mode.drift), traced(mode.diffusion), list(map(jump_once, mode.jumps))) for mode in modes)


def outside_domain(mode: Mode, t: Scalar, x: Vector, u: Any) -> Array | bool:
    """Tell whether a root or a logarithm in a mode's own functions is undefined at a point."""
    functions = [mode.drift, mode.diffusion]
    for jump in mode.jumps:
        functions += [getattr(jump.trigger, "function", None), jump.when]

    def every(*point: Any) -> Array:
        return jnp.concatenate([jnp.asarray(f(*point), x.dtype).ravel() for f in functions if f is not None])

    return undefined(every, t, x, u)


class HalfSpace(NamedTuple):
    """The half-space `normal . x > offset`, with a normal of unit length."""

    normal: Float[Array, "*batch state"]
    offset: Float[Array, "*batch"]

    def distance(self, x: Vector) -> Float[Array, "*batch"]:
        """Measure how far `x` is inside."""
        return dot(self.normal, x) - self.offset


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """Mode `index` of `modes` for the state `x / scale` and the time `(t - start) / span`.

    Tolerances then hold in any units, and float32 neither overflows nor underflows.
    """

    modes: tuple[Mode, ...]
    index: int
    scale: Vector
    start: Scalar
    span: Scalar
    control: Any
    max_step: Scalar | None = None
    """The longest substep, in the user's units of time."""
    events: EventLog | None = None
    tally: Tally | None = None
    """How far the `events` have been taken at the start."""

    @property
    def jumps(self) -> tuple[Jump, ...]:
        """The ways out of the mode."""
        return tuple(self.modes[self.index].jumps)

    @property
    def guards(self) -> list[AbstractGuard]:
        """The triggers that bound the mode."""
        return self.modes[self.index].guards

    def within(self, index: int) -> "Dynamics":
        """Switch to another mode."""
        return dataclasses.replace(self, index=index)

    def after(self, jump: Jump) -> "Dynamics":
        """Switch to the mode that `jump` leads to."""
        return self.within(jump.target(self.index))

    def shortened(self, fraction: Scalar) -> "Dynamics":
        """Make the first `fraction` of the interval the unit of time."""
        return dataclasses.replace(self, span=self.span * fraction)

    def per_unit_time(self) -> "Dynamics":
        """Give rates at the start of the interval, even if it has no length."""
        return dataclasses.replace(self, span=jnp.where(self.span > 0, self.span, 1))

    @staticmethod
    def is_fixed_plane(guard: AbstractGuard | Rate) -> bool:
        """Tell whether a guard is flat and does not move."""
        return isinstance(guard, Plane) and not callable(guard.offset)

    def arguments(self, s: Scalar | float, x: Vector) -> tuple[Scalar, Vector, Any]:
        """Give the time, the state and the control input that the user's functions take."""
        return self.start + self.span * s, x * self.scale, self.control

    def velocity(self, s: Scalar | float, x: Vector) -> Vector:
        """Evaluate the drift."""
        return self.modes[self.index].velocity(*self.arguments(s, x)) * (self.span / self.scale)

    def jacobian(self, s: Scalar | float, x: Vector) -> Matrix:
        """Differentiate the drift in the state."""
        return jax.jacfwd(self.velocity, 1)(s, x)

    def loading(self, s: Scalar | float, x: Vector) -> Float[Array, "state wiener"]:
        """Evaluate the diffusion, per square root of the user's unit of time."""
        return self.modes[self.index].loading(*self.arguments(s, x)) / self.scale[:, None]

    def noise(self, s: Scalar | float, x: Vector) -> Matrix:
        """Give the rate at which the diffusion adds covariance."""
        loading = self.loading(s, x)
        return dot(loading, loading.T) * self.span

    def intensity(self, rate: Rate, s: Scalar | float, x: Vector) -> Scalar:
        """Evaluate a rate of spontaneous jumps."""
        return jnp.maximum(rate.intensity(*self.arguments(s, x)), 0) * self.span

    def land(self, jump: Jump, s: Scalar | float, x: Vector, noise: Array | None = None) -> Vector:
        """Apply a reset, by default with its noise at zero."""
        noise = jnp.zeros(jump.noise_size, x.dtype) if noise is None else noise
        return jump.land(*self.arguments(s, x), noise) / self.scale

    def level(self, guard: AbstractGuard, s: Scalar | float, x: Vector) -> Scalar:
        """Evaluate a guard, in the user's units."""
        return guard.level(*self.arguments(s, x))

    def distance(self, guard: AbstractGuard, s: Scalar | float, x: Vector) -> Scalar:
        """Evaluate a guard, divided by its slope: near the guard this is the distance from it."""
        slope = self._slope(guard, s, x)
        return self.level(guard, s, x) / _length(slope)

    def normal(self, guard: AbstractGuard, s: Scalar | float, x: Vector) -> Vector:
        """Give the unit vector that points away from a guard."""
        slope = self._slope(guard, s, x)
        return slope / _length(slope)

    def _slope(self, guard: AbstractGuard, s: Scalar | float, x: Vector) -> Vector:
        if isinstance(guard, Plane):
            return guard.normal * self.scale
        return jax.grad(lambda x: self.level(guard, s, x))(x)

    def speed(self, guard: AbstractGuard, s: Scalar | float, x: Vector) -> Scalar:
        """Give the rate of change of the distance from a guard, along the drift."""
        s = jnp.asarray(s, x.dtype)
        tangents = (jnp.ones_like(s), self.velocity(s, x))
        return jax.jvp(lambda s, x: self.distance(guard, s, x), (s, x), tangents)[1]

    def tilt(self, guard: AbstractGuard, s: Scalar | float, x: Vector) -> Vector:
        """Differentiate `speed` in the state."""
        return jax.grad(lambda x: self.speed(guard, s, x))(x)

    def acceleration(self, guard: AbstractGuard, s: Scalar | float, x: Vector) -> Scalar:
        """Give the rate of change of `speed`, along the drift."""
        s = jnp.asarray(s, x.dtype)
        tangents = (jnp.ones_like(s), self.velocity(s, x))
        return jax.jvp(lambda s, x: self.speed(guard, s, x), (s, x), tangents)[1]

    def project(self, guard: AbstractGuard, s: Scalar | float, x: Vector) -> Vector:
        """Move a point onto a guard, by Newton's method where it is curved."""
        for _ in range(1 if isinstance(guard, Plane) else 3):
            x = x - self.distance(guard, s, x) * self.normal(guard, s, x)
        return x

    def wall(self, guard: AbstractGuard, s: Scalar | float, mean: Vector, cov: Matrix) -> HalfSpace:
        """Give the plane that stands in for a guard near a mass. It is the guard itself where that is flat.

        A curved guard gives its tangent at the nearest point, moved by the guard's mean sag across the mass.
        """
        if isinstance(guard, Plane):
            origin = jnp.zeros_like(mean)
            return HalfSpace(self.normal(guard, s, origin), -self.distance(guard, s, origin))
        foot = self.project(guard, s, mean)
        normal = self.normal(guard, s, foot)
        offset = dot(normal, foot) - self.sag(guard, s, foot, cov)
        # A point far from the guard, where Newton's method may not repair, must not seem to be behind it.
        inside = self.distance(guard, s, mean)
        return HalfSpace(normal, jnp.where(inside > 0, jnp.minimum(offset, dot(normal, mean) - inside / 8), offset))

    def walls(self, s: Scalar | float, mean: Vector, cov: Matrix) -> list[HalfSpace]:
        """Give the planes that stand in for all guards of the mode."""
        return [self.wall(guard, s, mean, cov) for guard in self.guards]

    def sag(self, guard: AbstractGuard, s: Scalar | float, foot: Vector, cov: Matrix) -> Scalar:
        """Give the mean distance of a guard's tangent plane at `foot` from the guard, across a mass."""
        normal = self.normal(guard, s, foot)
        along = dot(cov, normal)
        tangential = cov - along[:, None] * along[None] / (dot(normal, along) + 1e-30)
        bend = jax.jacfwd(lambda x: self._slope(guard, s, x))(foot) / _length(self._slope(guard, s, foot))
        return jnp.sum(bend * tangential) / 2


def _length(vector: Vector) -> Scalar:
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(vector))) + 1e-30
    return largest * jnp.sqrt(dot(vector / largest, vector / largest) + 1e-20)
