"""A bootstrap particle filter with steps of one length, which shares no code with memjax's simulator.

Heun's method takes the flow. A guard is crossed where the level changes sign, or, if noise crosses it, with the chance
that a Brownian bridge touches it. The state jumps at the interpolated time, and flows on for the rest of the step. The
model's diffusion must be a vector, and its guards must have no conditions.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

import memjax as mj


def _step(modes: list[mj.Mode], t: Array, h: Array, x: Array, mode: Array, draws: Array) -> tuple[Array, Array]:
    """Move one particle. `draws` has a normal number for each state, and two more for a jump."""

    def drift(t: Array, x: Array, mode: Array) -> Array:
        return jax.lax.select_n(mode, *(each.velocity(t, x, None) for each in modes))

    noise = jax.lax.select_n(mode, *(jnp.diagonal(each.loading(t, x, None)) for each in modes))
    kick, uniform, speed = noise * jnp.sqrt(h) * draws[:-2], jax.scipy.special.ndtr(draws[-2]), drift(t, x, mode)
    end = x + h / 2 * (speed + drift(t + h, x + h * speed + kick, mode)) + kick
    after = end, mode
    for index, jump in ((index, jump) for index, each in enumerate(modes) for jump in each.jumps):
        if isinstance(jump.trigger, mj.Rate):
            chance = h * jump.trigger.intensity(t + h / 2, (x + end) / 2, None)
            jumps, share = uniform < chance, jnp.minimum(uniform / (chance + 1e-30), 1)
            point = x + share * (end - x)
        else:
            first, (last, normal) = (
                jump.trigger.level(t, x, None),
                jax.value_and_grad(jump.trigger.level, 1)(t + h, end, None),
            )
            variance = h * jnp.sum((normal * noise) ** 2) + 1e-30
            jumps, share = (
                (last < 0) | (uniform < jnp.exp(-2 * first * last / variance)),
                first / (first + jnp.abs(last) + 1e-30),
            )
            point = x + share * (end - x)
            point -= jump.trigger.level(t + share * h, point, None) * normal / (normal @ normal + 1e-30)
        target, rest = jnp.int32(jump.target(index)), (1 - share) * h
        point = jump.land(t + share * h, point, None, draws[-1:])
        point += rest * drift(t + h, point, target)
        taken = jumps & (mode == index)
        after = jnp.where(taken, point, after[0]), jnp.where(taken, target, after[1])
    return after


def _interval(system: mj.AbstractSystem, t: Array, span: Array, cloud: tuple, key: Array, steps: int) -> tuple:
    def move(cloud: tuple, row: tuple[Array, Array]) -> tuple[tuple, None]:
        draws = jax.random.normal(row[1], (cloud[0].shape[1] + 2, len(cloud[0])), jnp.float32).astype(t.dtype)
        one = jax.vmap(lambda *particle: _step(list(system.modes()), row[0], span / steps, *particle), (0, 0, 1))
        return one(*cloud, draws), None

    return jax.lax.scan(move, cloud, (t + span * jnp.arange(steps) / steps, jax.random.split(key, steps)))[0]


@eqx.filter_jit
def fixed_step_filter(
    system: mj.AbstractSystem,
    sensor: mj.Sensor,
    prior: mj.Gaussian,
    ts: Array,
    ys: Array,
    key: Array,
    particles: int,
    steps: int,
) -> tuple[Array, Array, Array]:
    """Give the mean, the variance and the sample's log density at each time. The prior is for time 0 and mode 0."""

    def sample(cloud: tuple, row: tuple) -> tuple[tuple, tuple]:
        t, span, y, keys = row
        x, mode = _interval(system, t - span, span, cloud, keys[0], steps)
        logs = jax.vmap(lambda x: sensor.noise.log_density(sensor.evaluate(y, x)))(x)
        weights = jax.nn.softmax(logs)
        picks = jnp.searchsorted(jnp.cumsum(weights), (jnp.arange(particles) + jax.random.uniform(keys[1])) / particles)
        moments = weights @ x, weights @ (x - weights @ x) ** 2
        return (x[picks], mode[picks]), (*moments, jax.nn.logsumexp(logs) - jnp.log(particles))

    keys = jax.random.split(key, (len(ts) + 1, 2))
    x = prior.sample(keys[0, 0], (2 * particles,))
    levels = [jax.vmap(guard.level, (None, 0, None))(0 * ts[0], x, None) for guard in system.modes()[0].guards]
    inside = jnp.argsort(sum(level < 0 for level in levels) + jnp.zeros(len(x), int))[:particles]
    return jax.lax.scan(
        sample, (x[inside], jnp.zeros(particles, jnp.int32)), (ts, jnp.diff(ts, prepend=0), ys, keys[1:])
    )[1]
