"""Times until something is reached, in units of the interval at hand, for the step control of every method."""

import jax.numpy as jnp
from jaxtyping import Array

from memjax._linalg import TINY, root

NEVER = 1e3
"""A time so far beyond the interval that it limits nothing."""


def quotient(numerator: Array | float, denominator: Array) -> Array:
    """Divide to get a time, which is `NEVER` if the denominator is negative or too small."""
    finite = (denominator > TINY) & (numerator < NEVER * denominator)
    return jnp.where(finite, numerator / jnp.where(finite, denominator, 1), NEVER)


def arrival(distance: Array, speed: Array, acceleration: Array) -> Array:
    """Find when `distance + speed s + acceleration s^2 / 2` first falls to zero, from at least zero."""
    distance = jnp.maximum(distance, 0)
    square = speed * speed - 2 * acceleration * distance
    total = jnp.abs(speed) + root(square)
    closing = speed < 0
    time = quotient(jnp.where(closing, 2 * distance, total), jnp.where(closing, total, -acceleration))
    return jnp.where(square < 0, NEVER, time)
