"""Which jump the mass on a guard takes: the first on that guard whose condition holds, or none."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, diagonal, divisor, dot, ramp, sandwich
from memjax._trees import take, ungrouped
from memjax.compiling._tracing import scan
from memjax.filtering._dynamics import Scalar
from memjax.filtering._mass import Mass, cut_along, normalise, spread_along
from memjax.filtering._normal import cut
from memjax.filtering.closed_form._layout import Layout, gathered
from memjax.filtering.closed_form._level import FAR, Level

Square = Float[Array, "guard guard"]


def share_guards(layout: Layout, parts: Mass, levels: Level) -> tuple[Array, Level]:
    """Tell which of each part's guards are one and the same, and let a part end at one if their jumps take it all."""

    def one(mass: Mass, levels: Level) -> tuple[Square, Array]:
        values = jnp.concatenate([levels.normal, levels.distance[:, None] / (1 + jnp.max(jnp.abs(mass.mean)))], 1)
        gaps = jnp.max(jnp.abs(values[:, None] - values[None]), 2)
        same = (gaps <= jnp.finfo(gaps.dtype).eps ** (2 / 3)).astype(gaps.dtype)
        holds = cut(jax.vmap(Level.armed, (0, None))(levels, mass.cov)[0]).mass
        clearances = levels.distance / jax.vmap(spread_along, (None, 0))(mass, levels.normal)[0]
        closed = (same.sum(1) - 1) * ramp(dot(same, holds), 0.99, 1) * ramp(clearances, -FAR, -FAR / 2)
        return same, jnp.maximum(jnp.max(same * levels.absorbing[None], 1), jnp.minimum(closed, 1))

    same, absorbing = jax.vmap(one)(parts, gathered(jax.tree.map(lambda leaf: leaf[:, 0], levels), layout.own_guards))
    absorbing = take(absorbing.ravel(), np.argsort(layout.own_guards.ravel())[: len(layout.guards)])
    return same, levels._replace(absorbing=jnp.stack([absorbing, absorbing], 1))


def choose(layout: Layout, packets: Mass, levels: Level, same: Array | None) -> tuple[Array, Mass]:
    """Give each landing's share of the flux of its trigger, and its packets. The arguments have a row for each guard.

    Guards that are the `same` have each been given an equal part of their one flux.
    """
    rows = np.minimum(layout.origins, len(layout.guards) - 1)
    signs = layout.landings.each(lambda edge: 0 if edge.jump.when is None else -1 if edge.passes else 1)
    own = jax.vmap(jax.vmap(_on_condition, (0, 0, None)))
    kept = own(take(packets, layout.origins), take(levels, rows), jnp.asarray(signs, packets.weight.dtype))
    if same is not None:
        covs, siblings = gathered((packets.cov[: len(layout.guards)], levels), layout.own_guards)
        losses = jax.vmap(jax.vmap(_taken_before, (1, 1, None), 1))(covs, siblings, same)
        places = np.argsort(layout.own_guards.ravel(), kind="stable")[rows]
        losses, counts = take((ungrouped(losses), same.sum(2).ravel()), places)
        on_guard, passes = layout.origins < len(layout.guards), signs < 0
        losses = jnp.where(
            on_guard[:, None, None], jnp.where(passes[:, None, None], losses[..., 1, :], losses[..., 0, :]), 0
        )
        slopes = take(siblings.condition.slope[..., 0, :], layout.landings.source).swapaxes(1, 2)
        weights = take(packets.weight, layout.origins)
        kept = jax.vmap(jax.vmap(_without))(kept, losses * weights[..., None], slopes)
        kept = kept._replace(weight=kept.weight * jnp.where(on_guard & ~passes, counts, 1)[:, None])
    shares, weights = jax.vmap(normalise)(kept.weight)
    return shares, kept._replace(weight=weights)


def _on_condition(mass: Mass, level: Level, sign: Scalar) -> Mass:
    """Keep the side of a condition that has this sign, or all if that is zero."""
    clearance, gain = level.armed(mass.cov)
    return cut_along(mass, jnp.where(sign == 0, 2 * FAR, jnp.maximum(sign * clearance, -2 * FAR)), sign * gain)


def _taken_before(covs: Array, levels: Level, same: Square) -> Float[Array, "guard 2 guard"]:
    """Give the share that each jump takes of the mass for which another's condition holds, and for which it fails.

    The overlap of two conditions is interpolated between independence and Frechet's bounds. That is exact for
    conditions on one quantity, and Sheppard's `arcsin` of the correlation makes it so at the medians of any two.
    """
    holds = cut(jax.vmap(Level.armed)(levels, covs)[0]).mass
    slopes, rests = levels.condition.slope[:, 0], levels.condition.rest[..., 0]  # pyright: ignore[reportOptionalMemberAccess]
    taken, overlaps = 0 * holds, []
    for j, cov in enumerate(covs):
        cov = sandwich(slopes, cov) + dot(rests, rests.T)
        correlation = cov[j] * jax.lax.rsqrt(divisor(jnp.abs(cov[j, j] * diagonal(cov))))
        bound = jnp.clip(holds[j] - jnp.where(correlation > 0, holds - taken, 1 - holds), 0, taken)
        tied = 2 / np.pi * jnp.abs(correlation) + (1 - 2 / np.pi) * correlation**8
        overlaps.append(same[j] * (tied * bound + (1 - tied) * holds[j] * taken))
        taken = jnp.where(np.arange(len(holds)) == j, jnp.maximum(holds[j] - overlaps[j].sum(), 0), taken)
    overlaps = jnp.stack(overlaps)
    # What an earlier jump takes where the condition fails is lost to the mass that passes, as is all of a later one's.
    return jnp.stack([overlaps, (same - np.eye(len(same), dtype=same.dtype)) * taken[None] - overlaps], 1)


def _without(mass: Mass, losses: Float[Array, " guard"], slopes: Float[Array, "guard state"]) -> Mass:
    """Take each loss from the side on which its condition holds."""
    least = jnp.finfo(losses.dtype).eps

    def lose(mass: Mass, loss: tuple[Scalar, Array]) -> tuple[Mass, None]:
        left = jnp.maximum(mass.weight - loss[0], 0)
        clearance = 2**0.5 * jax.lax.erf_inv((1 - least) * (2 * jnp.minimum(left / (mass.weight + TINY), 1) - 1))
        return cut_along(mass, clearance, -spread_along(mass, loss[1])[1])._replace(weight=left), None

    return scan(lose, mass, (losses, slopes))[0]
