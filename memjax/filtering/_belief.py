"""What the filter knows at one time."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from memjax._arrays import as_float
from memjax._linalg import TINY, dot, log_weight, root
from memjax._trees import take
from memjax.filtering._dynamics import HalfSpace
from memjax.filtering._labels import Labels
from memjax.filtering._mass import Mass, normalise, pool
from memjax.filtering._method import AbstractMethod, Mixture
from memjax.filtering._update import overall
from memjax.maxent._basis import positions
from memjax.maxent._density import MaxEntDensity
from memjax.maxent._moments import affine, gaussian_moments, with_mass
from memjax.maxent._targets import read_powers


class Belief(eqx.Module):
    """A mixture of max-entropy densities, one or more for each sheet of each mode.

    A belief may have leading axes, such as the times of a `Result`. Its properties and methods then have them
    too, and `belief[k]` indexes them.

    Attributes:
        time: The time that the belief is for.
    """

    time: Float[Array, "*batch"]
    _sheets: tuple[Mixture, ...]
    _walls: tuple[Sequence[HalfSpace], ...]
    _scale: Float[Array, "*batch state"]
    _outliers: Float[Array, "*batch channel"]
    _taken: Int[Array, "*batch"]
    _method: AbstractMethod
    _labels: Labels = eqx.field(static=True)

    def __getitem__(self, index: Any) -> "Belief":
        if self.time.ndim == 0:
            raise TypeError("This belief is for one time; it has no axis to index.")
        return take(self, index)

    def __len__(self) -> int:
        return len(self.time)

    def __iter__(self) -> Any:
        return (self[k] for k in range(len(self)))

    def _each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return _mapped(function, self, *arguments)

    @property
    def mean(self) -> Float[Array, "*batch state"]:
        """The mean of the state."""
        return self._each(_mean_and_cov)[0]

    @property
    def cov(self) -> Float[Array, "*batch state state"]:
        """The covariance of the state."""
        return self._each(_mean_and_cov)[1]

    @property
    def weights(self) -> Float[Array, "*batch mode sheet"]:
        """The probability of each sheet of each mode."""
        weights, sheets = [], self._labels.sheets
        for mixture, slots in zip(self._sheets, self._labels.slots, strict=True):
            own = np.equal.outer([label.sheet for label in slots], range(sheets))
            own = np.broadcast_to(own, (*mixture.mass.weight.shape, sheets))
            weights.append(jnp.where(own, mixture.mass.weight[..., None], 0).sum(-2))
        return jnp.stack(weights, -2)

    @property
    def mode_probabilities(self) -> Float[Array, "*batch mode"]:
        """The probability of each mode."""
        return self.weights.sum(-1)

    def moment(self, powers: Sequence[int]) -> Float[Array, "*batch"]:
        """Compute `E[x_0^powers[0] x_1^powers[1] ...]`. Above the filter's order it is the closure's value."""
        return self._each(_moment, read_powers(powers, self._scale.shape[-1], "powers"))

    def density(self, mode: int = 0, sheet: int = 0) -> MaxEntDensity:
        """Rebuild the max-entropy density with the moments of one sheet. `weights` has its share of the belief."""
        modes, sheets = self.weights.shape[-2:]
        if not (0 <= mode < modes and 0 <= sheet < sheets):
            raise ValueError(f"There is no sheet {sheet} of mode {mode}: there are {modes} modes of {sheets} sheets.")
        return self._each(_density, mode, sheet)

    def log_density(self, x: Any) -> Float[Array, "..."]:
        """Evaluate the log density at the points `x`, whose last axis holds the coordinates."""
        return self._each(_log_density, as_float(x))

    def map(self) -> Float[Array, "*batch state"]:
        """Find the most probable state: the highest of the components' peaks under the whole belief."""
        return self._each(_map)


@eqx.filter_jit
def _mapped(function: Callable[..., Any], belief: Belief, *arguments: Any) -> Any:
    def one(belief: Belief) -> Any:
        return function(belief, *arguments)

    def each(inner: Callable[[Belief], Any], _: int) -> Callable[[Belief], Any]:
        # Under `vmap`, every solve of a dual would take as long as the slowest.
        return functools.partial(jax.lax.map, inner) if belief._sheets[0].multipliers is not None else jax.vmap(inner)

    return functools.reduce(each, range(belief.time.ndim), one)(belief)


def mean_and_cov(sheets: tuple[Mixture, ...], scale: Array) -> tuple[Array, Array]:
    """Give the mean and the covariance of all sheets together, in the user's units."""
    mass = overall(sheets, second_order=True)
    return mass.mean * scale, (mass.cov + mass.cov.T) / 2 * scale[:, None] * scale[None]


def _mean_and_cov(belief: Belief) -> tuple[Array, Array]:
    return mean_and_cov(belief._sheets, belief._scale)


def _densities(belief: Belief) -> MaxEntDensity:
    """Rebuild every component's density, along one axis."""
    modes = [
        jax.vmap(belief._method.density, (0, 0, None))(sheet, walls, belief._scale)
        for sheet, walls in zip(belief._sheets, belief._walls, strict=True)
    ]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *modes)


def _density(belief: Belief, mode: int, sheet: int) -> MaxEntDensity:
    slots = [label.sheet for label in belief._labels.slots[mode]]
    # A sheet that no mass can reach has no components, and any density will do for it.
    own = np.flatnonzero(np.equal(slots, sheet if sheet in slots else slots[0]))
    mixture, walls = take((belief._sheets[mode], belief._walls[mode]), own)
    if len(own) == 1:
        return belief._method.density(take(mixture, 0), take(walls, 0), belief._scale)
    shares, mass = normalise(mixture.mass.weight)[1], pool(mixture.mass)
    walls = [jax.tree.map(lambda leaf: dot(shares, leaf), wall) for wall in walls]
    walls = [jax.tree.map(lambda leaf, w=w: leaf / (root(dot(w.normal, w.normal)) + TINY), w) for w in walls]
    return belief._method.density(Mixture(mass, None, None), walls, belief._scale)


def _component_weights(belief: Belief) -> Array:
    return jnp.concatenate([mixture.mass.weight for mixture in belief._sheets])


def _moment(belief: Belief, powers: tuple[int, ...]) -> Array:
    mass: Mass = overall(belief._sheets)
    if sum(powers) > mass.order:
        return jnp.dot(_component_weights(belief), jax.vmap(lambda d: d.moment(powers))(_densities(belief)))
    central = gaussian_moments(0 * mass.mean, mass.cov, 2) if mass.central is None else mass.central
    raw = affine(central, jnp.diag(belief._scale), belief._scale * mass.mean, mass.order)
    return with_mass(raw)[positions(len(powers), mass.order)[powers]]


def _mixed(belief: Belief, densities: MaxEntDensity, x: Array) -> Array:
    logs = jax.vmap(lambda d, weight: d.log_density(x) + log_weight(weight))(densities, _component_weights(belief))
    return jax.nn.logsumexp(logs, 0)


def _log_density(belief: Belief, x: Array) -> Array:
    return _mixed(belief, _densities(belief), x)


def _map(belief: Belief) -> Array:
    densities = _densities(belief)
    # A cut Gaussian peaks at its parent's mean or on the wall, in any number of states.
    peaks = jax.vmap(MaxEntDensity.map if densities.center.shape[1] <= 4 else _cut_peak)(densities)
    return peaks[jnp.argmax(_mixed(belief, densities, peaks))]


def _cut_peak(density: MaxEntDensity) -> Array:
    size = len(density.center)
    first = -density.multipliers[0] / (2 * density.multipliers[size])
    return density.center + density.frame[:, 0] * jnp.maximum(first, density.lower[0] + 1e-6)
