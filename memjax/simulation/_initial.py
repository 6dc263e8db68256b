"""Drawing the start of a sample path from a prior that is cut to the state space."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from memjax.model._guards import Plane
from memjax.model._hybrid import AbstractSystem, Mode
from memjax.model._prior import Gaussian, Prior, mode_weights
from memjax.simulation._crossings import guard_derivatives
from memjax.simulation._draws import Draws, split_words, typed_key

_MAX_TRIES = 10_000


def draw_initial(
    system: AbstractSystem, prior: Prior, key: PRNGKeyArray, t: Float[Array, ""], u: Any = None
) -> tuple[Float[Array, " n"], Int[Array, ""], Bool[Array, ""]]:
    """Draw a mode, and then states until one lies inside it.

    Returns:
        The state, the mode, and whether a state inside the mode was found.
    """
    modes = system.modes()
    totals = jnp.cumsum(mode_weights(prior, len(modes)))

    def hopeful(carry: tuple[Array, ...]) -> Array:
        x, _, inside, _, count = carry
        return ~inside & jnp.all(jnp.isfinite(x)) & (count < _MAX_TRIES)

    def try_once(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, number, _, key, count = carry
        keys, words = split_words(key, 2, 2)
        x = prior.sample(keys[0], ())
        pick, uniform = Draws(words, {"both": 2}, x.dtype).uniform("both")
        number = jnp.where(count == 0, jnp.sum(totals[:-1] < pick * totals[-1], dtype=jnp.int32), number)
        branches = [lambda mode=mode: _propose(mode, prior, x, uniform, t, u) for mode in modes]
        x, inside = jax.lax.switch(number, branches)
        return x, number, inside, keys[1], count + 1

    start = prior.mean, jnp.int32(0), jnp.asarray(False), typed_key(key), jnp.int32(0)
    x, number, inside, *_ = jax.lax.while_loop(hopeful, try_once, start)
    return jnp.where(inside, x, prior.mean), number, inside


def _propose(mode: Mode, prior: Prior, x: Array, uniform: Array, t: Array, u: Any) -> tuple[Array, Array]:
    """Tell whether a draw lies inside `mode`.

    A Gaussian is first redrawn along the normal of the plane that cuts most off it, from the cut law itself.
    Rejection alone would never find the tail of a prior that lies several deviations behind that plane.
    """
    planes = [guard for guard in mode.guards if isinstance(guard, Plane)]
    if isinstance(prior, Gaussian) and planes:
        normals = jnp.stack([plane.normal for plane in planes])
        pulls = normals @ prior.cov
        stds = jnp.sqrt(jnp.sum(pulls * normals, 1))
        depths = jnp.stack([plane.level(t, prior.mean, u) for plane in planes]) / stds
        k = jnp.argmin(jnp.where(stds > 0, depths, jnp.inf))
        score = -ndtri(uniform * ndtr(depths[k]))
        x = jnp.where(stds[k] > 0, x + pulls[k] / stds[k] * (score - normals[k] @ (x - prior.mean) / stds[k]), x)
    # A known state may lie on a guard, and so behind it by a rounding.
    nears = [guard_derivatives(mode, guard, t, x, u) for guard in mode.guards]
    return x, jnp.all(
        jnp.array([jnp.all(jnp.isfinite(x)), *(near.level >= jnp.fmin(-near.rounding, 0) for near in nears)])
    )
