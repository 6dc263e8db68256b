"""Systems with more states than a grid can hold."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import memjax as mj


class SpaceBall(mj.AbstractSystem):
    """`PlanarBall` with a second horizontal direction."""

    gravity: Array = mj.parameter(9.81, lower=0)
    restitution: Array = mj.parameter(0.8, lower=0, upper=1)
    friction: Array = mj.parameter(0.0, lower=0, upper=1)
    drag: Array = mj.parameter(0.0, lower=0)
    diffusion: Array = mj.parameter(0.0, lower=0)
    floor: Array = mj.parameter(0.0)

    state_names = ("x", "y", "height", "vx", "vy", "vz")

    def modes(self) -> list[mj.Mode]:
        def drift(t: Array, x: Array, u: Any) -> Array:
            return jnp.concatenate([x[3:], jnp.array([0, 0, -self.gravity]) - self.drag * x[3:]])

        def diffusion(t: Array, x: Array, u: Any) -> Array:
            return self.diffusion * jnp.eye(6, 3, k=-3, dtype=x.dtype)

        def bounce(t: Array, x: Array, u: Any) -> Array:
            return x * jnp.array([1, 1, 1, 1 - self.friction, 1 - self.friction, -self.restitution])

        return [mj.Mode(drift, diffusion, [mj.Jump(mj.Plane(np.eye(6)[2], self.floor), bounce)])]


class Dumbbell(mj.AbstractSystem):
    """Two balls in space, joined by a spring, that each bounce on the floor at height zero.

    The state is both positions and then both velocities. `stiffness` is per unit of mass, and `length` is the
    spring's length at rest.
    """

    gravity: Array = mj.parameter(9.81, lower=0)
    restitution: Array = mj.parameter(0.8, lower=0, upper=1)
    stiffness: Array = mj.parameter(4.0, lower=0)
    length: Array = mj.parameter(1.0, lower=0)
    drag: Array = mj.parameter(0.0, lower=0)
    diffusion: Array = mj.parameter(0.0, lower=0)

    state_names = ("x1", "y1", "z1", "x2", "y2", "z2", "vx1", "vy1", "vz1", "vx2", "vy2", "vz2")

    def modes(self) -> list[mj.Mode]:
        def drift(t: Array, x: Array, u: Any) -> Array:
            spring = x[3:6] - x[:3]
            pull = self.stiffness * (1 - self.length / jnp.linalg.norm(spring)) * spring
            weight = jnp.array([0, 0, -self.gravity])
            return jnp.concatenate([x[6:], jnp.concatenate([weight + pull, weight - pull]) - self.drag * x[6:]])

        def diffusion(t: Array, x: Array, u: Any) -> Array:
            return self.diffusion * jnp.eye(12, 6, k=-6, dtype=x.dtype)

        def impact(height: int) -> mj.Jump:
            def bounce(t: Array, x: Array, u: Any) -> Array:
                return jnp.where(np.arange(12) == 6 + height, -self.restitution * x, x)

            return mj.Jump(mj.Plane(np.eye(12)[height]), bounce)

        return [mj.Mode(drift, diffusion, [impact(2), impact(5)])]
