"""The likelihood's values and derivatives, from the one compiled program that holds the filter."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from memjax._status import Status
from memjax._trees import take
from memjax.compiling._region import NoForwardMode, along
from memjax.filtering._filter import MomentFilter, Series, outline, run_series
from memjax.filtering.batch._batch import bytes_each
from memjax.filtering.batch._chunks import map_chunks, plan
from memjax.filtering.batch._known import for_each, with_arrays
from memjax.filtering.batch._names import Model
from memjax.filtering.batch._recordings import Recordings
from memjax.learning._free import Free
from memjax.learning._likelihood import Likelihood, Point, information_of
from memjax.model._sensor import Sensor

# With more numbers than this in one recording, the reverse pass is sooner than a forward one for each, although it
# gives no sample's score and so needs more steps.
_MOST_COLUMNS = 24
# The memory of a forward and of a reverse pass, in runs of the filter.
_FORWARD_COST, _REVERSE_COST = 2, 16
# The runs for each column in a fit of a few steps, beside those that difference the gradient.
_LEAST_RUNS = 12
_USUAL = ("sensor.noise.std", "prior.mean")


class Scores:
    """Differentiates each recording's terms along each free number that acts on it, and along nothing else.

    The direction is an argument of the program. It has room for the usual parameters too, so that fits of one model
    share a program whichever of them are free.

    Attributes:
        notify: Gets every evaluation.
    """

    def __init__(self, data: Recordings, free: Free, devices: Any, chunk_size: int | None) -> None:
        self._data, self._free, self._forward = data, free, free.table.shape[1] <= _MOST_COLUMNS
        self._options = devices, chunk_size
        self.notify: Callable[[Point], Any] = bool
        self._plan, self._steps, self._counted = self._share_out(), 0, 0
        columns = min(free.table.shape[1], _MOST_COLUMNS)
        self._least = columns * (columns + _LEAST_RUNS) * data.series.inputs.span.size
        model = Model(data.filter.system, data.filter.sensor, data.priors)
        usual = [leaf for leaf in free.leaves if leaf.path in _USUAL or (leaf.path[:7], leaf.shape) == ("system.", ())]
        self._usual = {leaf.position: for_each(model, leaf) for leaf in usual if leaf.position not in data.known.arrays}
        chances = [leaf for leaf in free.leaves if leaf.path == "sensor.outlier_probability"]
        self._chance = {leaf.position: for_each(model, leaf) for leaf in chances}

    def _share_out(self) -> Any:
        cost = _FORWARD_COST if self._forward else _REVERSE_COST
        return plan(len(self._data.lengths), cost * bytes_each(self._data), *self._options)

    def likelihood(self, *, inflate: bool = False, outlier_probability: float | None = None) -> Likelihood:
        """Give the likelihood of the recordings as a function of the free parameters.

        Args:
            inflate: Whether the vector ends in one more entry, a factor of 1 or more on the sensor's noise.
            outlier_probability: A value that replaces the sensor's.
        """
        lower, upper, table = self._free.lower, self._free.upper, self._free.table
        shape = self._data.series.inputs.span.shape
        if inflate:
            lower, upper, table = np.r_[lower, 1], np.r_[upper, math.inf], np.c_[table, np.full(len(table), len(lower))]

        def evaluate(vector: np.ndarray, columns: int) -> Point:
            point = self._evaluate(vector, outlier_probability, columns, np.ones(shape))
            self.notify(point)
            return point

        def sketch(vector: np.ndarray, passes: int) -> np.ndarray:
            # The gradient `g` of a sum of terms with random weights of unit variance has `E[g g^T] = sum_k s_k s_k^T`.
            count = -(-passes // len(table)) if (table == table[0]).all() else passes
            weights = np.random.default_rng(0).uniform(-1, 1, (count, *shape))
            weights = np.sign(weights) * np.sqrt(0.5 + np.abs(weights))
            points = (self._evaluate(vector, outlier_probability, table.shape[1], each) for each in weights)
            rows = np.stack([np.asarray(point.gradients) for point in points], -1)
            return rows @ rows.mT / count

        return Likelihood(evaluate, lower, upper, table, self._data.observations(), sketch)

    def _evaluate(self, vector: np.ndarray, chance: float | None, columns: int, weights: np.ndarray) -> Point:
        """Compute the value, and derivatives in some first `columns`. Only the reverse pass reads `weights`."""
        data, free, size = self._data, self._free, len(self._free.start)
        (count, length), dtype = data.series.inputs.span.shape, data.series.inputs.span.dtype
        with np.errstate(all="ignore"):
            varied, fixed = self._usual | free.arrays(vector), self._chance | data.known.arrays
            if chance is not None:
                replaced = {position: np.full(count, chance, dtype) for position in self._chance}
                varied, fixed = varied | {i: replaced[i] for i in replaced.keys() & varied}, fixed | replaced
            inflation = np.full(count, vector[size] if len(vector) > size else 1, dtype)
            rows = (varied, inflation), (data.priors, data.series, fixed)
            try:
                found = self._push(vector, rows, columns) if self._forward else self._pull(vector, rows, weights)
            except NoForwardMode:
                self._forward = False
                self._plan = self._share_out()
                return self._evaluate(vector, chance, columns, weights)
            terms, status, innovations, gradients, information = found
            values = terms.sum(1, dtype=np.float64)
        works = not (status & Status.FAILED.value).any() and np.isfinite(values).all()
        finite = all(each is None or np.isfinite(each).all() for each in (gradients, information))
        if works and not finite and self._forward and self._usual:
            # A fixed parameter may have no derivative, as an exponent has none at a negative base, and 0 * NaN is NaN.
            usual, self._usual = self._usual, {}
            if (point := self._evaluate(vector, chance, columns, weights)).ok:
                return point
            self._usual = usual
        if not (works and finite):
            gradients, information = None if gradients is None else np.zeros_like(gradients), None
        innovations = np.zeros((count, length, 0)) if innovations is None else innovations
        value = float(values.sum()) if works and finite else -math.inf
        return Point(vector, value, values, status, innovations, gradients, information)

    def _map(self, function: Callable[[Any, Any], Any], rows: Any) -> Any:
        # The least that a fit will need is counted at once, so that a long one is not compiled twice.
        self._steps += rows[1][1].inputs.span.size
        before, self._counted = self._counted, max(self._steps, self._least)
        work: Any = {"steps": self._counted - before, "whole": before == 0}
        return jax.device_get(map_chunks(function, _outline, self._data.filter, rows, self._plan, **work))

    def _push(self, vector: np.ndarray, rows: Any, columns: int) -> tuple[Any, ...]:
        """Run each recording once for each column, or once in all for the value alone."""
        (count, own), runs = self._free.table.shape, max(columns, 1)
        directions = jax.tree.map(lambda leaf: np.zeros((count, own + 1, *leaf.shape[1:]), leaf.dtype), rows[0])
        self._free.push(vector, directions[0])
        directions[1][:, own] = 1
        flat = jax.tree.map(lambda leaf: leaf[:, :runs].reshape(count * runs, *leaf.shape[2:]), directions)
        results = self._map(_forwards, (*take(rows, np.repeat(np.arange(count), runs)), flat))
        results, slopes = jax.tree.map(lambda leaf: leaf.reshape(count, runs, *leaf.shape[1:]), results)
        terms, status, innovations = take(results, (slice(None), 0))
        if not columns:
            return terms, status, innovations, None, None
        scores = slopes[0].astype(np.float64)
        errors = (scores[:, 0, :, None][..., :0], scores[..., None][..., :0])
        errors = errors if innovations is None else (innovations.astype(np.float64), slopes[1])
        return terms, status, innovations, scores.sum(-1), information_of(scores, *errors)

    def _pull(self, vector: np.ndarray, rows: Any, weights: np.ndarray) -> tuple[Any, ...]:
        """Run each recording forwards and backwards, for the gradient of a weighted sum of its terms."""
        dtype = self._data.series.inputs.span.dtype
        results, (of_arrays, of_inflation) = self._map(_backwards, (*rows, weights.astype(dtype)))
        gradients = np.c_[self._free.pull(vector, of_arrays), of_inflation]
        return *results, gradients if len(vector) > len(self._free.start) else gradients[:, :-1], None


def _run(flt: MomentFilter, point: Any, recording: tuple[Any, Series, dict[int, Any]]) -> tuple[Any, Any, Any]:
    """Give a recording's terms, statuses and innovations, for some arrays of the model and a factor on the noise."""
    (varied, inflation), (prior, series, fixed) = point, recording
    flt, prior = with_arrays(flt, prior, fixed | varied)
    if series.inputs.noise is not None:
        series = eqx.tree_at(lambda s: s.inputs.noise.std, series, series.inputs.noise.std * inflation)
    elif isinstance(flt.sensor, Sensor):
        flt = eqx.tree_at(lambda f: f.sensor.noise.std, flt, flt.sensor.noise.std * inflation)
    result = run_series(flt, prior, series)
    return result.log_likelihoods, result.status, result.innovations


def _outline(flt: MomentFilter, row: Any) -> Any:
    (varied, _), (prior, series, fixed), _ = row
    return outline(*with_arrays(flt, prior, fixed | varied), series), row


def _forwards(flt: MomentFilter, row: Any) -> Any:
    point, recording, direction = row
    results, (scores, _, slopes) = along(lambda point: _run(flt, point, recording), point, direction)
    return results, (scores, slopes)


def _backwards(flt: MomentFilter, row: Any) -> Any:
    point, recording, weights = row

    def weighted(point: Any) -> Any:
        results = _run(flt, point, recording)
        return weights @ results[0], results

    return jax.grad(weighted, has_aux=True)(point)[::-1]
