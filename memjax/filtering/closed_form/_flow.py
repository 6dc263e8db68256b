"""The flow of Gaussians over one substep, as cubics in time: the paper's moment equations without their flux.

A linear model is flown by the series of its matrix exponential. In any other, each of a Gaussian's points takes a
Runge-Kutta step, and the mean and the transition matrix are read off those paths.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._linalg import TINY, diagonal, dot, fastest_rate, identity, resolution, root, sandwich
from memjax._polynomials import derivative, hermite, horner
from memjax._runge_kutta import runge_kutta
from memjax._trees import take
from memjax.compiling._dependence import Shape
from memjax.filtering._dynamics import Matrix, Scalar, Vector
from memjax.filtering._mass import Mass
from memjax.filtering.closed_form._layout import Rows
from memjax.filtering.closed_form._model import Model
from memjax.filtering.closed_form._points import PROBES, Bend, Points, bend_of, points_of, read, regress
from memjax.maxent._quadrature import gauss_legendre

TURN = 0.6
"""The most that a substep may decay or rotate a linear flow, in e-folds or radians. A cubic follows that to 3e-4."""

RELATIVE = 1e-3
"""Where a state has next to no spread, this share of its change in the substep stands in for its deviation."""

# Mass that presses on a step in the drift forms a layer that no substep resolves. So errors there are measured against
# the way that the step makes in this many-th of an interval, if that is more than the deviation.
_LAYERS = 16
_TERMS = 9  # of the series of a matrix exponential; at `TURN`, the first one left out is 2e-9


class Motion(NamedTuple):
    """The mean drift, its slope, and the rate at which noise adds covariance, all per substep."""

    velocity: Float[Array, "*batch state"]
    slope: Float[Array, "*batch state state"]
    noise: Float[Array, "*batch state state"]


class Flow(NamedTuple):
    """Where one Gaussian would be at any time of the substep, had it no jumps."""

    start: Mass
    end: Mass
    path: list[Array]
    """With `matrices` and `noises`, the mean, the transition matrix and the added covariance, as cubics."""
    matrices: list[Array]
    noises: list[Array]
    motion: Motion
    """At both ends."""
    error: Float[Array, "*batch"]
    """How far the cubics miss the drift and the diffusion, in deviations."""
    bend: Bend
    reflected: Float[Array, "*batch"] | None = None
    """The share that has touched a wall."""

    def carry(self, mass: Mass, s: Scalar | float) -> Mass:
        """Carry the Gaussian, or one near it, to the time `s`."""
        matrix = horner(self.matrices, s)
        mean = horner(self.path, s) + dot(matrix, mass.mean - self.start.mean)
        return Mass(mass.weight, mean, sandwich(matrix, mass.cov) + horner(self.noises, s))


class Linear(NamedTuple):
    """The drift `velocity + slope x` of a linear mode, and its noise."""

    velocity: Float[Array, "*batch state"]
    slope: Float[Array, "*batch state state"]
    noise: Float[Array, "*batch state state"]

    @classmethod
    def of(cls, model: Model) -> "Linear":
        """Read every mode, per unit of the user's time."""
        rows, origin = Rows.of_modes(range(len(model.modes))), jnp.zeros((len(model.modes), len(model.scale)))
        origin = origin.astype(model.scale.dtype)
        drift = read(lambda x: model.velocity(rows, origin[:, 0], x), Points(origin[:, None]))
        return cls(drift.value, drift.slope, model.noise(rows, origin[:, 0], origin))

    def longest(self) -> Scalar:
        """Give the longest substep that the series allows in all modes."""
        # The slope is brought near one first, since its fourth power may leave the range of float32.
        unit = jnp.max(jnp.abs(self.slope)) + TINY**2
        return jax.lax.stop_gradient(TURN / unit / (jnp.max(jax.vmap(fastest_rate)(self.slope / unit)) + TINY**0.5))

    def series(self, length: Scalar) -> Float[Array, "term 2 state state"]:
        """Expand the integrals of `exp(A s)` and of `exp(A s) D exp(A s)^T` in powers `s, s^2, ...` of a substep."""
        slope, terms = length * self.slope, [jnp.stack([identity(self.slope), length * self.noise])]
        mirrored = np.array([0, 1], length.dtype)[:, None, None]
        for k in range(2, _TERMS + 2):
            half = jax.vmap(dot, (None, 0))(slope / k, terms[-1])
            terms.append(half + mirrored * half.mT)
        return jnp.stack(terms)


def motion_of(model: Model, rows: Rows, t: Scalar, length: Scalar, masses: Mass) -> Motion:
    """Read the drift and the noise over Gaussians at one time."""
    drift = read(lambda x: model.velocity(rows, t, x), points_of(masses.mean, masses.cov, model.bent("drift")))
    return Motion(length * drift.value, length * drift.slope, length * model.noise(rows, t, masses.mean))


def fly(
    model: Model, rows: Rows, t: Scalar, length: Scalar, masses: Mass, ages: Float[Array, " row"], *, roughly: bool
) -> Flow:
    """Fly each Gaussian through the last share `ages` of the substep that begins at `t`. That is its unit of time."""
    if not model.is_linear:
        return _fly_points(model, rows, t + length * (1 - ages), length * ages, masses, roughly)
    linear, results = Linear.of(model), []
    series = jax.vmap(Linear.series, (0, None))(linear, length)
    powers = jnp.stack([ages**k for k in range(1, _TERMS + 2)], 1)
    for group, own in zip(rows.groups, rows.split(powers), strict=True):
        results.append(dot(own, series[group.mode]))
    lengths = length * ages
    return jax.vmap(_fly_linear)(masses, take(linear, rows.modes), lengths, length + 0 * ages, jnp.concatenate(results))


def _fly_linear(start: Mass, linear: Linear, own: Scalar, length: Scalar, integrals: Array) -> Flow:
    velocity, (integral, noise) = linear.velocity + dot(linear.slope, start.mean), integrals
    eye, slope, rate = identity(velocity), own * linear.slope, own * linear.noise
    change, matrix = dot(integral, length * velocity), dot(integral, length * linear.slope)
    velocities = own * velocity, own * velocity + dot(slope, change)
    return Flow(
        start,
        Mass(start.weight, start.mean + change, sandwich(eye + matrix, start.cov) + noise),
        hermite(start.mean, change, *velocities),
        hermite(eye, matrix, slope, slope + dot(slope, matrix)),
        hermite(0 * noise, noise, rate, sandwich(eye + matrix, rate)),
        Motion(jnp.stack(velocities), jnp.stack([slope, slope]), jnp.stack([rate, rate])),
        0 * own,
        Bend(0 * own, 0 * noise),
    )


def _fly_points(model: Model, rows: Rows, starts: Array, lengths: Array, masses: Mass, roughly: bool) -> Flow:
    def slope(s: Array | float, x: Array) -> Array:
        return lengths[:, None, None] * model.velocity(rows, starts[:, None] + lengths[:, None] * s, x)

    def noise_at(s: Array | float, x: Array) -> Array:
        return lengths[:, None, None, None] * model.noise(rows, starts[:, None] + lengths[:, None] * s, x)

    # Half of the noise widens the points, so that the drift's average is right to second order in time.
    first = noise_at(0.0, masses.mean[:, None])
    points = points_of(
        masses.mean, masses.cov + first[:, 0] / 2, model.bent("drift", "noise", flown=True) or {0}, roughly=roughly
    )
    paths = list(runge_kutta(slope, points.x))

    # Each probe follows one point, so together they cover the Gaussian and the substep.
    count = points.x.shape[1]
    which = np.arange(max(count, len(PROBES) * (not roughly or model.timed("drift"))))
    s = jnp.asarray(PROBES[(2 * which + 1) * len(PROBES) // (2 * len(which))], starts.dtype)[None]
    probed = [jnp.concatenate([c] * -(-len(which) // count), 1)[:, : len(which)] for c in paths]
    defects = slope(s, horner(probed, s[..., None])) - horner(derivative(probed), s[..., None])

    blur = jnp.zeros_like(masses.mean)
    if model.shape("drift") is Shape.STEPPED:
        jump = jnp.max(jnp.abs(paths[1] - paths[1][:, :1]), 1)
        blur = jump * jax.lax.stop_gradient(model.interval / _LAYERS / (lengths + TINY**2))[:, None]

    across = along = None
    if model.shape("noise") or model.timed("noise"):
        across = noise_at(0.5, horner(paths, 0.5))
        s = jnp.asarray(np.append(PROBES, [0.5, 1]), starts.dtype)[None]
        along = noise_at(s, horner([c[:, :1] for c in paths], s[..., None]))
    return jax.vmap(_gather_points)(masses, points, paths, defects, blur, first[:, 0], across, along)


def _gather_points(
    start: Mass,
    points: Points,
    paths: list[Array],
    defects: Array,
    blur: Vector,
    first: Matrix,
    across: Any,
    along: Any,
) -> Flow:
    """Read one Gaussian's flow off its points. `across` and `along` hold the noise there and on the centre's path."""
    size, eye = len(start.mean), identity(start.mean)
    change, matrix, rest = regress(points, paths[1] + paths[2] + paths[3])
    early, late = (regress(points, path, rest=False) for path in paths[1:3])
    path = [start.mean, early.value, late.value, change - early.value - late.value]
    matrices = [eye, early.slope, late.slope, matrix - early.slope - late.slope]
    rate = (
        first
        if across is None
        else regress(points, across.reshape(len(across), -1), rest=False).value.reshape(size, size)
    )

    s, weights = (jnp.asarray(x, eye.dtype) for x in gauss_legendre(2))
    spread = jax.vmap(lambda s: sandwich(horner(matrices, s), rate))(jnp.append(s, 1))
    added, matrix = dot(weights, spread[:2]) + dot(rest.T, rest), eye + matrix
    end = Mass(start.weight, start.mean + change, sandwich(matrix, start.cov) + added)

    variances = variances_of(end, change) + blur**2
    # On average a cubic has gathered half of its defect.
    error, bend = root(jnp.sum(jnp.mean(defects**2, 0) / variances)) / 2, bend_of(points, rest, variances)
    if across is not None:
        error = jnp.maximum(error, _noise_error(jax.vmap(diagonal)(along), diagonal(first), diagonal(rate), variances))
        # Noise that grows across a part skews it, as a quadratic term of about half that size would.
        growth = dot(regress(points, jax.vmap(diagonal)(across)).slope / variances[:, None] / 2, points.axes[0])
        bend = Bend(
            bend.size + jnp.sum(growth**2),
            bend.across + sandwich(points.axes[1].T, dot(growth.T, growth)),
        )
    # The second coefficient is half of the slope's square and of its change.
    slopes = jnp.stack([matrices[1], matrices[1] + 2 * matrices[2] - dot(matrices[1], matrices[1])])
    motion = Motion(jnp.stack([path[1], horner(derivative(path), 1.0)]), slopes, jnp.stack([first, 2 * rate - first]))
    return Flow(start, end, path, matrices, hermite(0 * added, added, rate, spread[2]), motion, error, bend)


def variances_of(end: Mass, change: Vector) -> Vector:
    """Give the variances that errors are measured against."""
    return jnp.abs(diagonal(end.cov)) + (RELATIVE * change) ** 2 + (resolution(end.mean) / math.sqrt(RELATIVE)) ** 2


def _noise_error(along: Float[Array, "probe state"], first: Vector, mean: Vector, variances: Vector) -> Scalar:
    """Compare the noise along a path with its value at the middle, which is all that the substep takes."""
    s, (middle, last) = jnp.asarray(PROBES, first.dtype)[:, None], along[-2:]
    missed = jnp.mean(along[:-2] - middle[None] - (s - 0.5) * (last - first)[None], 0)
    return jnp.max(jnp.abs(missed) / variances + ((mean - first) / variances) ** 2)
