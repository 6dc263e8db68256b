"""The sensor, the noise and the prior of a saved model, to and from plain data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from memjax._arrays import as_float
from memjax.compiling._dependence import depends
from memjax.maxent._basis import exponents
from memjax.maxent._density import MaxEntDensity
from memjax.maxent._quadrature import gauss_legendre
from memjax.model._likelihood import AnySensor, Likelihood
from memjax.model._noise import Noise
from memjax.model._noise_maxent import MaxEntShape
from memjax.model._noise_shapes import GaussianShape, StudentShape
from memjax.model._prior import Gaussian, Prior
from memjax.model._sensor import Sensor

_NOISE_NODES = {1: 512, 2: 192, 3: 80}  # By the number of channels.
_DENSITY_ARRAYS = ("center", "frame", "multipliers", "lower", "upper", "log_normaliser")
# A residual is linear if it is so at points of these sizes, to within this many roundings.
_PROBE_SIZES, _ROUNDINGS = [[1], [1e3], [1e6]], 100
# A saved density's limits, so that a damaged file cannot ask for a huge grid.
_MOST_STATES, _MOST_ORDER, _MOST_NODES, _MOST_GRID = 4, 16, 4096, 2**24


class LinearResidual(eqx.Module):
    """The residual `y - matrix x - offset`."""

    matrix: Float[Array, "channel state"] = eqx.field(converter=as_float)
    offset: Float[Array, " channel"] = eqx.field(converter=as_float)

    def __call__(self, y: Array, x: Float[Array, " state"]) -> Float[Array, " channel"]:
        return jnp.ravel(y) - jnp.sum(self.matrix * x[None], 1) - self.offset


def listed(array: Any) -> Any:
    """Turn an array into numbers in lists, and keep `None`."""
    return None if array is None else np.asarray(array).tolist()


def numbers(data: dict[str, Any], name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Read an entry that must hold finite numbers."""
    array = np.asarray(data[name])
    if array.dtype.kind not in "if" or not np.isfinite(array).all():
        raise ValueError(f"{name!r} must hold finite numbers.")
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name!r} has shape {array.shape} instead of {shape}.")
    return array.astype(float)


def _optional(data: dict[str, Any], name: str) -> np.ndarray | None:
    return None if data[name] is None else numbers(data, name)


def sensor_data(sensor: AnySensor, size: int) -> dict[str, Any]:
    """Describe a sensor of `size` states. A likelihood or a residual that is not linear is left for the loader."""
    if isinstance(sensor, Likelihood):
        return {"residual": {"kind": "likelihood"}}
    return {
        "residual": _residual_data(sensor, size),
        "noise": _noise_data(sensor.noise),
        "outlier_probability": listed(sensor.outlier_probability),
    }


def _residual_data(sensor: Sensor, size: int) -> dict[str, Any]:
    channels, residual = sensor.noise.size, sensor.residual
    if not isinstance(residual, LinearResidual):

        def joint(z: Array) -> Array:
            return sensor.evaluate(z[:channels].reshape(sensor.noise.std.shape), z[channels:])

        zero = as_float(np.zeros(channels + size))
        slope = np.asarray(jax.jacfwd(joint)(zero))
        # A staircase has a constant slope too, so the values must follow it.
        probes = as_float(np.random.default_rng(0).normal(size=(3, len(zero))) * _PROBE_SIZES)
        values, origin = np.asarray(jax.vmap(joint)(probes)), np.asarray(joint(zero))
        tolerance = _ROUNDINGS * np.finfo(values.dtype).eps * (np.abs(probes) @ np.abs(slope.T) + np.abs(origin))
        linear = not depends(jax.jacfwd(joint), zero) and np.all(
            np.abs(values - origin - np.asarray(probes) @ slope.T) <= tolerance
        )
        if not linear or not np.array_equal(slope[:, :channels], np.eye(channels)):
            return {"kind": "custom"}
        residual = LinearResidual(0 - slope[:, channels:], 0 - origin)
    return {"kind": "linear", "matrix": listed(residual.matrix), "offset": listed(residual.offset)}


def read_sensor(data: dict[str, Any], size: int, residual: Any) -> AnySensor:
    """Rebuild a sensor, with the caller's `residual` if there is one."""
    if data["residual"]["kind"] == "likelihood":
        if residual is None:
            raise ValueError("its sensor is a `Likelihood`, and code is never saved. Pass it again as `residual`.")
        return residual if isinstance(residual, Likelihood) else Likelihood(residual)
    noise = _read_noise(data["noise"])
    if residual is None:
        saved = data["residual"]
        if saved["kind"] != "linear":
            raise ValueError("its sensor is not linear, and code is never saved. Pass it again as `residual`.")
        residual = LinearResidual(numbers(saved, "matrix", (noise.size, size)), numbers(saved, "offset", (noise.size,)))
    return Sensor(residual, noise, outlier_probability=numbers(data, "outlier_probability"))


def _noise_data(noise: Noise) -> dict[str, Any]:
    shape, std = noise.shape, listed(noise.std)
    if noise.std.size != noise.size or not noise.ok:
        raise ValueError("The sensor's noise is not one density for all times, and cannot be saved.")
    if isinstance(shape, GaussianShape):
        mean = listed(np.asarray(shape.mean) * np.asarray(noise.std))
        return {"kind": "gaussian", "std": std, "mean": mean, "correlation": listed(shape.correlation)}
    if isinstance(shape, StudentShape):
        return {"kind": "student_t", "std": std, "dof": listed(shape.dof)}
    if not isinstance(shape, MaxEntShape):
        raise TypeError(f"A noise of the shape {type(shape).__name__} cannot be saved.")
    nodes, weights = gauss_legendre(_NOISE_NODES[noise.size])
    lower, upper = np.asarray(noise.support(), float)
    cells = np.indices((len(nodes),) * noise.size).reshape(noise.size, -1).T
    points = lower + (upper - lower) * nodes[cells]
    masses = weights[cells].prod(1) * np.exp(jax.jit(jax.vmap(noise.log_density))(as_float(points)))
    powers = [row for row in np.asarray(exponents(noise.size, shape.order)).tolist() if any(row)]
    moments = [float(np.average(np.prod(points**row, 1), weights=masses)) for row in powers]
    return {"kind": "moments", "powers": powers, "moments": moments}


def _read_noise(data: dict[str, Any]) -> Noise:
    match data["kind"]:
        case "gaussian":
            noise = Noise.gaussian(numbers(data, "std"), correlation=_optional(data, "correlation"))
            mean = numbers(data, "mean", (noise.size,)) / np.asarray(noise.std)
            return eqx.tree_at(lambda noise: noise.shape.mean, noise, as_float(mean))
        case "student_t":
            return Noise.student_t(numbers(data, "std"), numbers(data, "dof"))
        case "moments":
            pairs = zip(map(tuple, data["powers"]), numbers(data, "moments").tolist(), strict=True)
            return Noise.from_moments(dict(pairs))
    raise ValueError(f"the noise's kind {data['kind']!r} is unknown.")


def prior_data(prior: Prior) -> dict[str, Any]:
    """Describe a prior."""
    if not prior.ok:
        raise ValueError("The prior is not a density, and cannot be saved.")
    if isinstance(prior, Gaussian):
        names = ("mean", "cov", "mode_probabilities")
        return {"kind": "gaussian"} | {name: listed(getattr(prior, name)) for name in names}
    arrays = {name: listed(getattr(prior, name)) for name in _DENSITY_ARRAYS}
    return {"kind": "max_entropy", "order": prior.order, "nodes": prior.nodes} | arrays


def read_prior(data: dict[str, Any]) -> Prior:
    """Rebuild a prior."""
    if data["kind"] == "gaussian":
        modes = _optional(data, "mode_probabilities")
        return Gaussian(numbers(data, "mean"), numbers(data, "cov"), mode_probabilities=modes)
    if data["kind"] != "max_entropy":
        raise ValueError(f"the prior's kind {data['kind']!r} is unknown.")
    size, order, nodes = len(data["center"]), data["order"], data["nodes"]
    if type(order) is not int or type(nodes) is not int:
        raise ValueError("the prior's order and nodes must be integers.")
    if not (
        1 <= size <= _MOST_STATES
        and 2 <= order <= _MOST_ORDER
        and 1 < nodes <= _MOST_NODES
        and nodes**size <= _MOST_GRID
    ):
        raise ValueError("the prior's size, order or nodes are out of range.")
    count = int(np.any(exponents(size, order), axis=1).sum())
    shapes = ((size,), (size, size), (count,), (size,), (size,), ())
    arrays = {k: as_float(numbers(data, k, shape)) for k, shape in zip(_DENSITY_ARRAYS, shapes, strict=True)}
    return MaxEntDensity(**arrays, ok=jnp.asarray(True), order=order, nodes=nodes)
