"""A ball that bounces on a floor."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from memjax.model._guards import Plane
from memjax.model._hybrid import AbstractSystem, Jump, Mode
from memjax.model._parameters import parameter


class BouncingBall(AbstractSystem):
    """A ball with the state (height, velocity).

    In flight, `dv = (-gravity - drag v - quadratic_drag v |v|) dt + diffusion dW`. At `height = floor` the
    velocity becomes `|-restitution v + impact_noise N(0, 1)|`.
    """

    gravity: Array = parameter(9.81, lower=0)
    restitution: Array = parameter(0.8, lower=0, upper=1)
    drag: Array = parameter(0.0, lower=0)
    diffusion: Array = parameter(0.0, lower=0)
    floor: Array = parameter(0.0)
    quadratic_drag: Array = parameter(0.0, lower=0)
    impact_noise: Array = parameter(0.0, lower=0)

    state_names = ("height", "velocity")
    _nearly_linear = True

    def modes(self) -> list[Mode]:
        def drift(t: Array, x: Array, u: Any) -> Array:
            v = x[1]
            return jnp.array([v, -self.gravity - self.drag * v - self.quadratic_drag * v * jnp.abs(v)])

        def bounce(t: Array, x: Array, u: Any, noise: Array) -> Array:
            return jnp.array([x[0], jnp.abs(-self.restitution * x[1] + self.impact_noise * noise[0])])

        impact = Jump(Plane([1, 0], self.floor), bounce, noise_size=1)
        return [Mode(drift, lambda t, x, u: jnp.array([0.0, self.diffusion]), [impact])]
