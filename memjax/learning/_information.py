"""Standard errors, from the samples' scores and the likelihood's curvature."""

from typing import NamedTuple

import numpy as np

from memjax.learning._likelihood import Likelihood, Point, best
from memjax.learning._probes import FELT, bracket

# A parameter is at a bound if it is within this many standard errors of it.
_AT_BOUND = 0.1
# Eigenvalues of the information with a unit diagonal. Below the first, a gradient that is off by a per cent or a ridge
# that bends would spoil the differences. The second is zero.
_WEAK, _FLAT = 0.05, 1e-9
# The share of a flat direction that a parameter must have to be undetermined.
_INVOLVED = 1e-4
# The likelihood is rough if its values and its gradient differ on a curvature by this factor.
_DISAGREEMENT = 2.0
# The scores see a parameter at a bound if they give this share of the information that its values show.
_SEEN = 0.1
# This many more reverse passes than parameters give errors to about a tenth.
_SPARE_PASSES = 50


class Uncertainty(NamedTuple):
    """What the curvature at a point says.

    Attributes:
        covariance: The inverse of the information, on the directions that the data determine.
        undetermined: The parameters that have a share in another direction.
        at_bound: The parameters that cannot be told from one of their bounds.
        step: Newton's step, which leaves alone what presses on a bound.
        promise: The gain in log-likelihood that it predicts.
        best: The best point that the differences met.
        rough: Whether the gradient and the values disagree.
    """

    covariance: np.ndarray
    undetermined: np.ndarray
    at_bound: np.ndarray
    step: np.ndarray
    promise: float
    best: Point
    rough: bool


def uncertainty(likelihood: Likelihood, point: Point) -> Uncertainty:
    """Invert the information at a scored point, without the directions in which the likelihood does not fall."""
    x, lower, upper, gradient = point.vector, likelihood.lower, likelihood.upper, likelihood.gradient(point)
    scores = likelihood.information(point, likelihood.table.shape[1] + _SPARE_PASSES)
    hessian, reach, rough, top = _differences(likelihood, point, _unit(scores))
    felt = np.isfinite(reach)
    at_bound = felt & (np.minimum(x - lower, upper - x) < _AT_BOUND * reach)
    # The likelihood's own fall sets the scale of each parameter, and the two matrices only say how they go together.
    alike, curved = (_correlations(matrix) for matrix in (scores, scores if rough else hessian))

    def inverse(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        block, full, flat = np.ix_(chosen, chosen), np.zeros_like(scores), ~felt
        part, involved, concave = _inverse(alike[block], curved[block])
        full[block], flat[chosen] = part * np.outer(reach[chosen], reach[chosen]), involved
        return full, flat, concave

    # The others' errors hold a parameter at a bound fixed, unless the likelihood is as regular there as anywhere.
    joint = felt & (~at_bound | (np.diag(scores) * np.where(felt, reach, 0) ** 2 > _SEEN))
    covariance, undetermined, concave = inverse(joint)
    if (joint & at_bound).any() and (undetermined[felt].any() or not concave):
        covariance, undetermined, concave = inverse(joint := felt & ~at_bound)
    covariance += np.diag(np.where(felt & ~joint, reach, 0) ** 2)
    undetermined |= np.sqrt(np.diag(covariance)) > upper - lower

    loose = joint & ~(at_bound & (gradient * np.where(x - lower < upper - x, 1, -1) <= 0))
    step = (covariance * np.outer(joint, joint) if (loose == joint).all() else inverse(loose)[0]) @ gradient
    promise = float(gradient @ step / 2)
    return Uncertainty(covariance, undetermined, at_bound & ~undetermined, step, promise, top, rough or not concave)


def _unit(matrix: np.ndarray) -> np.ndarray:
    """Give the units in which a matrix has a diagonal of ones; zero where its diagonal is not positive."""
    return np.where(np.diag(matrix) > 0, np.diag(matrix), np.inf) ** -0.5


def _correlations(matrix: np.ndarray) -> np.ndarray:
    scaled = matrix * _unit(matrix)[:, None] * _unit(matrix)
    np.fill_diagonal(scaled, 1)
    return scaled


def _inverse(scores: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Invert the observed information in the directions that differences can resolve, and the scores' in the others.

    Returns:
        The covariance; the parameters in which the scores are dependent; and whether the differences show a maximum.
    """
    values, vectors = np.linalg.eigh(scores)
    flat = values <= _FLAT
    axes, strong = vectors[:, ~flat] / np.sqrt(values[~flat]), values[~flat] > _WEAK
    ratios, turn = np.linalg.eigh(axes[:, strong].T @ hessian @ axes[:, strong])
    axes[:, strong] = axes[:, strong] @ turn / np.sqrt(np.where(ratios > 0, ratios, 1))
    return axes @ axes.T, (vectors[:, flat] ** 2).sum(1) > _INVOLVED, bool(np.all(ratios > 0))


def _differences(
    likelihood: Likelihood, point: Point, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool, Point]:
    """Difference the gradient and the values along each parameter, from a guess of its error alone.

    Returns:
        Minus the Hessian; the distance over which each parameter alone lowers the log-likelihood by a half, which is
        infinite if it does not; whether the gradient and the values disagree; and the best point met.
    """
    table, gradient, top, rough = likelihood.table, likelihood.gradient(point), point, False
    blocks, reach = np.zeros((*table.shape, table.shape[1])), np.full(len(errors), np.inf)
    room = np.where(gradient < 0, *likelihood.room(point.vector))
    for j, column in enumerate(table.T):
        places, rows = np.unique(column, return_inverse=True)
        ends, distances, falls = bracket(likelihood, point, column, errors / 2, np.ones(len(errors), bool))
        top, width = best(top, *ends), np.where(distances.any(0), distances.sum(0), np.inf)
        # The Hessian is symmetric, so half of it is enough.
        back, forth = (likelihood.slopes(end, j + 1) for end in ends)
        blocks[:, j, : j + 1] = blocks[:, : j + 1, j] = (back - forth) / width[rows, None]
        by_gradient, both = np.bincount(rows, blocks[:, j, j]), distances.min(0) > distances.max(0) / 4
        by_values = np.where(both, 2 * (falls / np.where(both, distances, 1)).sum(0) / width, by_gradient)
        felt = np.abs(falls).max(0) > FELT / 4
        agree = (by_values <= _DISAGREEMENT * by_gradient) & (by_gradient <= _DISAGREEMENT * by_values)
        rough |= bool(np.any(felt & both & ~agree))
        # Solve `slope d + curvature d^2 / 2 = 1 / 2`, where `slope` is what presses on a nearby bound.
        slope = np.where(room[places] < distances.max(0) / 2, np.abs(gradient[places]), 0)
        rate = slope + np.sqrt(slope**2 + np.maximum(by_values, 0))
        # Where the values move and yet show no curvature, only the scores are left.
        fallback = np.where(felt & (errors[places] > 0), errors[places], np.inf)
        reach[places] = np.divide(1, rate, out=fallback, where=rate > 0)
    return likelihood.assemble(blocks), reach, rough, top
