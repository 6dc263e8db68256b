"""The log-likelihood as the search sees it: a function of a vector, with each sample's score."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Shorter recordings than this cost less to pad than to compile for.
_SHORTEST = 32
# A move covers this share of the way to a bound at most, since there a noise or a covariance is no density.
_SHORT_OF_BOUND = 0.9


class Point(NamedTuple):
    """The likelihood at one vector of parameters. The arrays after `value` have a leading axis of recordings."""

    vector: np.ndarray
    value: float
    """The log-likelihood; minus infinity if a run failed, so that it never compares as better."""
    values: np.ndarray
    status: np.ndarray
    innovations: np.ndarray
    gradients: np.ndarray | None = None
    """In the columns of `table`; `None` if only the value was computed."""
    information: np.ndarray | None = None
    """A matrix in those columns; `None` without the samples' scores."""

    @property
    def ok(self) -> bool:
        """Whether every run can be trusted, and whatever gradient was computed is finite."""
        return math.isfinite(self.value)


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """A function of a vector between `lower` and `upper`. `Free` describes `table`.

    Attributes:
        evaluate: Takes the vector, and how many of the first columns of `table` need a gradient. It may give more.
        samples: How many samples and events the recordings hold.
        sketch: Estimates `Point.information` at a vector from a number of passes, where `evaluate` does not give it.
    """

    evaluate: Callable[[np.ndarray, int], Point]
    lower: np.ndarray
    upper: np.ndarray
    table: np.ndarray
    samples: int
    sketch: Callable[[np.ndarray, int], np.ndarray]

    def __call__(self, vector: np.ndarray, *, scored: bool = False) -> Point:
        return self.evaluate(np.clip(vector, self.lower, self.upper), scored * self.table.shape[1])

    def scored(self, point: Point) -> Point:
        """Give a point with its gradient."""
        return point if point.gradients is not None or not point.ok else self(point.vector, scored=True)

    def slopes(self, point: Point, columns: int) -> np.ndarray:
        """Give each recording's gradient in some first columns; zero if it is not finite."""
        gradients = self.evaluate(point.vector, columns).gradients if point.gradients is None else point.gradients
        return np.asarray(gradients)[:, :columns]

    def gradient(self, point: Point) -> np.ndarray:
        """Sum a scored point's gradients over the recordings."""
        return np.bincount(self.table.ravel(), np.asarray(point.gradients).ravel(), len(self.lower))

    def information(self, point: Point, passes: int) -> np.ndarray:
        """Give the information at a scored point: from its scores, or else from some reverse `passes`."""
        return self.assemble(self.sketch(point.vector, passes) if point.information is None else point.information)

    def assemble(self, blocks: np.ndarray) -> np.ndarray:
        """Sum over the recordings the matrix that each has for the columns of `table`."""
        matrix = np.zeros((len(self.lower),) * 2)
        np.add.at(matrix, (self.table[:, :, None], self.table[:, None, :]), blocks)
        return matrix

    def room(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Tell how far each parameter may be moved down and up."""
        return _SHORT_OF_BOUND * (vector - self.lower), _SHORT_OF_BOUND * (self.upper - vector)


def information_of(scores: np.ndarray, innovations: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Estimate each recording's Fisher information, as `sum_k (s_k s_k^T + e_k' e_k'^T) / (1 + e_k^2)`.

    With no innovations `e` this is the outer product of the scores `s` (Berndt, Hall, Hall and Hausman, 1974). Alone,
    that vanishes for a parameter that few samples determine, and grows with the square of a misfit. The innovations'
    slopes `e'` cure both: for what moves a Gaussian prediction, `s = -e e'`, and the sum is Gauss and Newton's matrix.

    Args:
        scores: By recording, parameter and time.
        innovations: By recording, time and channel.
        slopes: By recording, parameter, time and channel.
    """
    squares = (innovations**2).sum(-1) / np.maximum(np.count_nonzero(innovations, -1), 1)
    rows = np.concatenate([scores[..., None], slopes], -1) / np.sqrt(1 + squares)[:, None, :, None]
    rows = rows.reshape(*scores.shape[:2], -1)
    return rows @ rows.mT


def best(*points: Point) -> Point:
    """Choose the highest point, and the first of equals."""
    return max(points, key=lambda point: point.value)


def padded_length(length: int) -> int:
    """Round up to 32, 48, 64, 96, 128, ..., so that recordings of nearby lengths share a program."""
    power = max(_SHORTEST, 1 << (length - 1).bit_length())
    return power * 3 // 4 if _SHORTEST < length <= power * 3 // 4 else power
