"""One step of a mode's flow, as a smooth curve on which crossings can be solved for.

Over the step, the Wiener process is replaced by the parabola with the same increment and the same time
integral. What remains is an ordinary differential equation, in Stratonovich's form, for one classical
Runge-Kutta step. A position driven through its velocity gets exactly the right noise this way. This is the
parabola method of Foster, Lyons and Oberhauser, "An optimal polynomial approximation of Brownian motion" (2020).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from memjax._polynomials import hermite, horner
from memjax._runge_kutta import runge_kutta
from memjax.compiling._dependence import depends
from memjax.model._guards import AbstractGuard, Rate
from memjax.model._hybrid import Mode


class Cubic(NamedTuple):
    """The cubic in `s` from 0 to 1 with a given start, change and slopes at both ends."""

    start: Array
    change: Array
    first: Array
    last: Array

    def at(self, s: Array | float) -> Array:
        return horner(hermite(*self), s)

    def slope(self, s: Array | float) -> Array:
        _, first, square, cube = hermite(*self)
        return first + s * (2 * square + 3 * s * cube)


def smooth_drift(mode: Mode, t: Array, x: Float[Array, " n"], u: Any) -> Float[Array, " n"]:
    """Compute Stratonovich's drift, `f - sum_j (dG_j/dx) G_j / 2` over the columns of the diffusion."""
    loading = mode.loading(t, x, u)

    def along(column: Array, pick: Array) -> Array:
        return jax.jvp(lambda x: mode.loading(t, x, u), (x,), (column,))[1] @ pick

    if not depends(lambda x: mode.loading(t, x, u), x):
        return mode.velocity(t, x, u)
    terms = jax.vmap(along)(loading.T, jnp.eye(loading.shape[1], dtype=x.dtype))
    # A diffusion such as sqrt(x) has no derivative where it vanishes.
    return mode.velocity(t, x, u) - jnp.sum(jnp.where(jnp.isfinite(terms), terms, 0), 0) / 2


def rates(mode: Mode, t: Array, x: Float[Array, " n"], u: Any) -> list[Float[Array, ""]]:
    """Evaluate the rate of each spontaneous jump."""
    return [jump.trigger.intensity(t, x, u) for jump in mode.jumps if isinstance(jump.trigger, Rate)]


def apply(loading: Float[Array, "n w"], noise: Float[Array, " w"]) -> Float[Array, " n"]:
    """Multiply column by column, which fuses under `vmap` where a tiny matrix product does not."""
    return sum((loading[:, j] * noise[j] for j in range(len(noise))), jnp.zeros_like(loading[:, 0]))


class ParabolaStep(NamedTuple):
    """A step of length `h` from time `t`.

    `noise` holds two rows of standard normals, for the increment of each Wiener process and for its integral.
    """

    mode: Mode
    t: Float[Array, ""]
    u: Any
    h: Float[Array, ""]
    noise: Float[Array, "2 wiener"]

    def field(self, s: float, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, ""]]:
        """Give the slopes in `s` of the state and of the hazard, the integral of the total rate."""
        t = self.t + s * self.h
        push = jnp.sqrt(self.h) * (self.noise[0] + 3**0.5 * (1 - 2 * s) * self.noise[1])
        slope = self.h * smooth_drift(self.mode, t, x, self.u) + apply(self.mode.loading(t, x, self.u), push)
        return slope, self.h * sum(jnp.maximum(rate, 0) for rate in rates(self.mode, t, x, self.u))

    def solve(self, x: Float[Array, " n"]) -> tuple[Cubic, Cubic]:
        """Return the curves of the state and of the hazard."""
        _, first, square, cube = runge_kutta(lambda s, both: self.field(s, both[0]), (x, jnp.zeros_like(self.h)))
        change = jax.tree.map(lambda a, b, c: a + (b + c), first, square, cube)
        # With the true slope at its end, the curve is one order more accurate than the step's own interpolant.
        last = self.field(1.0, x + change[0])
        return Cubic(x, change[0], first[0], last[0]), Cubic(jnp.zeros_like(self.h), change[1], first[1], last[1])

    def level(self, guard: AbstractGuard, curve: Cubic) -> Cubic:
        """Follow a guard's level along the state's curve."""

        def level(t: Array, x: Array) -> Array:
            return guard.level(t, x, self.u)

        start, first = jax.jvp(level, (self.t, curve.start), (self.h, curve.first))
        end, last = jax.jvp(level, (self.t + self.h, curve.start + curve.change), (self.h, curve.last))
        return Cubic(start, end - start, first, last)

    def stop(self, curve: Cubic, s: Array, noise: Float[Array, " wiener"]) -> Float[Array, " n"]:
        """Give the state part of the way along, with the noise that the parabola leaves out there."""
        x, bridge = curve.at(s), s * (1 - s)
        std = jnp.sqrt(self.h * bridge * (1 - 3 * bridge))
        return x + std * apply(self.mode.loading(self.t + s * self.h, x, self.u), noise)
