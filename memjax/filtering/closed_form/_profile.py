"""The max-entropy law of a part's distance from one guard, given its mean and its variance.

With `z` a standard normal, the parent, and `alpha + z` the distance in the parent's deviations, the density is

    pdf(z) (1 - image exp(-layer (alpha + z)))    for alpha + z > 0,        behind pdf(z)    otherwise.

At a guard that noise does not cross this is the cut Gaussian, the order-2 case of the paper's equation 25. At a
diffusive one it is a Gaussian less its mirror image, which vanishes on the guard. For the speed `v` toward the guard,
the rate of variance `q` and the parent's deviation `sigma`, `layer = 2 alpha + 2 v sigma / q` makes it the exact law of
Brownian motion with drift that has not yet been absorbed (Cox and Miller, The Theory of Stochastic Processes, 1965).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from memjax._linalg import TINY, divisor, dot, log_weight, outer, ramp
from memjax.filtering._dynamics import Scalar
from memjax.filtering._mass import Mass, rescale_along, spread_along
from memjax.filtering._normal import LEAST_RATIO, cut, uncut
from memjax.filtering.closed_form._image import ALPHAS, LAYERS, solve_image
from memjax.filtering.closed_form._layout import Rows
from memjax.filtering.closed_form._level import Level

# The largest Peclet number that a layer follows. It is less where the layer's exponents would cancel to rounding.
_THINNEST = 500.0
# A density that vanishes on its guard has a mean of over 1.41 deviations, and half of a normal law has 1.32.
_VANISHING = (1.6, 1.35)


class Profile(NamedTuple):
    """The parameters of the density above. `image` and `behind` are `None` where no guard needs them."""

    alpha: Scalar
    layer: Scalar
    image: Scalar | None
    behind: Scalar | None

    def beyond(self, edge: Float[Array, "*shape"]) -> Float[Array, "3 *shape"]:
        """Integrate `1`, `z` and `z^2` over `z > edge`, for an edge in front of the guard."""
        part = cut(-edge)
        sums = part.mass[None] * jnp.stack([jnp.ones_like(edge), part.mean, part.variance + part.mean**2])
        if self.image is None:
            return sums
        part = cut(-edge - self.layer)
        mass, mean = jnp.exp(part.log_mass + self.layer * (self.layer / 2 - self.alpha)), edge + part.excess
        return sums - (self.image * mass)[None] * jnp.stack([jnp.ones_like(edge), mean, part.variance + mean**2])

    def passed(self) -> Float[Array, " 3"]:
        """Integrate `1`, `z` and `z^2` behind the guard."""
        if self.behind is None:
            return jnp.zeros(3, self.alpha.dtype)
        part = cut(-self.alpha)
        one = jnp.ones_like(self.alpha)
        return self.behind * part.mass * jnp.stack([one, -part.mean, part.variance + part.mean**2])

    def statistics(self) -> tuple[Scalar, Scalar, Scalar]:
        """Give the log of the mass, and the mean and the variance of `z`, for any `alpha`."""
        part = cut(self.alpha)
        if self.image is None and self.behind is None:
            return part.log_mass, part.mean, part.variance
        # Shares of the plain cut's mass, and their moments about its mean.
        terms, scale = [(jnp.ones_like(part.mean), 0 * part.mean, part.variance)], part.log_mass
        if self.behind is not None:
            rest, log_behind = cut(-self.alpha), log_weight(self.behind)
            scale = jnp.maximum(scale, jax.lax.stop_gradient(rest.log_mass + log_behind))
            terms = [(jnp.exp(part.log_mass - scale), 0 * part.mean, part.variance)]
            terms.append((jnp.exp(rest.log_mass + log_behind - scale), -rest.mean - part.mean, rest.variance))
        if self.image is not None:
            mirror = cut(self.alpha - self.layer)
            share = jnp.exp(
                jnp.minimum(mirror.log_mass + self.layer * (self.layer / 2 - self.alpha), part.log_mass) - scale
            )
            terms.append((-self.image * share, mirror.excess - part.excess, mirror.variance))
        mass = jnp.maximum(sum(w for w, _, _ in terms), TINY)
        shift = sum(w * m for w, m, _ in terms) / mass
        variance = sum(w * (v + (m - shift) ** 2) for w, m, v in terms) / mass
        return scale + jnp.log(mass), part.mean + shift, jnp.maximum(variance, part.variance / 4)


class Closure(NamedTuple):
    """A part's profile at one guard, with the Gaussian that it is cut from."""

    profile: Profile
    log_mass: Scalar
    mean: Scalar
    deviation: Scalar
    """With `mean`, that of `z` under the profile."""
    parent: Mass
    retreat: Scalar
    """How far the guard had to be moved back to have the part in front of it."""
    peclet: Scalar | None
    """The speed toward the guard times the deviation, over the rate of variance; `None` if no guard is diffusive."""


class Kinds(NamedTuple):
    """Whether any of some guards is diffusive, and whether any has a condition."""

    diffusive: bool
    conditional: bool


def kinds_of(guards: Rows) -> Kinds:
    """Find which terms the profiles at these guards need."""
    return Kinds(any(edge.diffusive for edge in guards.edges), any(edge.jump.when for edge in guards.edges))


def close(mass: Mass, level: Level, kinds: Kinds, switch: Array | None = None) -> Closure:
    """Solve the order-2 dual at one guard. Only the distance is not Gaussian; the rest follows by regression.

    Mass that has just landed from another guard may already be behind this one. The guard then retreats, and the
    landing makes up for the time that this costs.

    Noise may bring mass back across a `switch`. Then the part is nearer to it than any density that vanishes there.
    """
    deviation, gain = spread_along(mass, level.normal)
    ratio = level.distance / deviation
    retreat = level.absorbing * jnp.maximum(LEAST_RATIO * deviation - level.distance, 0)
    target = jnp.clip(ratio, LEAST_RATIO, ALPHAS[1])
    mean, variance = uncut(target)
    profile = Profile(target * jnp.sqrt(variance) - mean, jnp.ones_like(ratio), None, None)
    peclet = None
    if kinds.diffusive:
        approach = dot(level.tilt, gain) * target - level.speed
        thinnest = min(_THINNEST, 0.02 / float(jnp.finfo(ratio.dtype).eps) ** 0.5)
        peclet = approach * deviation / divisor(jnp.maximum(level.diffusion, jnp.abs(approach) * deviation / thinnest))
        alpha, tabled = solve_image(target, peclet)
        # Past the table the layer is thin, and what it does to the moments shrinks with it.
        layer = tabled + 2 * jnp.maximum(peclet - LAYERS[1] / 2, 0)
        alpha = profile.alpha + (alpha - profile.alpha) * tabled / layer
        crossed, porous = level.diffusion > 0, 0.0
        if switch is not None:
            porous = jnp.where(switch, ramp(ratio, *_VANISHING) * ramp(peclet, 3, 1.5), 0)
        image = jnp.where(crossed, 1 - porous, 0).astype(alpha.dtype)
        profile = Profile(profile.alpha + image * (alpha - profile.alpha), layer, image * level.absorbing, None)
        peclet = jnp.where(crossed, peclet, thinnest)
    if kinds.conditional:
        alpha = level.absorbing * profile.alpha + (1 - level.absorbing) * jnp.clip(ratio, -ALPHAS[1], ALPHAS[1])
        profile = profile._replace(alpha=alpha, behind=1 - level.absorbing)
    log_mass, mean, variance = profile.statistics()
    spread = jnp.sqrt(variance)
    if kinds.diffusive:
        # The flux of a short substep needs the profile to end exactly on the guard, whatever the table's error.
        retreat += level.absorbing * deviation * ((profile.alpha + mean) / spread - target)
    parent = Mass(mass.weight, mass.mean - gain * (mean / spread), mass.cov + (1 / variance - 1) * outer(gain, gain))
    return Closure(profile, log_mass, mean, spread, parent, retreat, peclet)


def cut_again(closure: Closure, level: Level, parent: Mass) -> tuple[Scalar, Mass]:
    """Cut a changed parent as `closure` cut its own. Give the log of its mass inside, and its moments there."""
    before = spread_along(closure.parent, level.normal)[0]
    deviation, gain = spread_along(parent, level.normal)
    # A part that was too far away for its profile to say so has the true distance.
    inside = jnp.where(jnp.abs(level.distance) > ALPHAS[1] * before, level.distance, closure.profile.alpha * before)
    alpha = (inside + dot(level.normal, parent.mean - closure.parent.mean)) / deviation
    layer = closure.profile.layer * deviation / before
    # A layer that is thick beside the new parent only tilts it, and must not cancel it to rounding.
    thickest = jnp.minimum(LAYERS[0], 1e3 * jnp.finfo(alpha.dtype).eps ** 0.5)
    log_mass, mean, variance = closure.profile._replace(
        alpha=alpha, layer=jnp.maximum(layer, thickest / (1 + jnp.abs(alpha)))
    ).statistics()
    narrowed = rescale_along(parent, level.normal, jnp.sqrt(variance))
    return log_mass, narrowed._replace(mean=parent.mean + mean * gain)
