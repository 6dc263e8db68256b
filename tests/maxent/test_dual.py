import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from memjax import LBFGS, Newton
from memjax.maxent._dual import solve_dual

NODES, WEIGHTS = np.polynomial.legendre.leggauss(40)
FEATURES = (5 * NODES[:, None]) ** np.arange(1, 5)
LOG_WEIGHTS = np.log(5 * WEIGHTS)
TRUTH = np.array([0.3, -0.5, 0.05, 0.2])
MOMENTS = softmax(LOG_WEIGHTS - FEATURES @ TRUTH) @ FEATURES
START = np.array([0, 0.5, 0, 0])
IMPOSSIBLE = np.array([0, 1, 0, 0.5])

both_solvers = pytest.mark.parametrize("solver", [Newton(), LBFGS()], ids=["newton", "lbfgs"])
jitted = eqx.filter_jit(solve_dual)


def solve(solver, moments=MOMENTS, start=START, log_weights=LOG_WEIGHTS, ridge=0.0):
    return jitted(FEATURES, log_weights, moments, start, solver=solver, ridge=np.asarray(ridge), anchor=START)


@both_solvers
def test_known_multipliers_are_recovered(solver):
    solution = solve(solver)
    assert solution.converged
    np.testing.assert_allclose(solution.multipliers, TRUTH, atol=1e-8)
    np.testing.assert_allclose(solution.moments, MOMENTS, atol=1e-8)
    np.testing.assert_allclose(solution.log_normaliser, logsumexp(LOG_WEIGHTS - FEATURES @ TRUTH))


@both_solvers
def test_a_start_within_the_tolerance_is_returned_untouched(solver):
    np.testing.assert_array_equal(solve(solver, start=TRUTH + 1e-12).multipliers, TRUTH + 1e-12)


@both_solvers
def test_dead_nodes_get_no_mass(solver):
    log_weights = np.where(NODES > 0.2, -np.inf, np.where(NODES < -0.5, -1e20, LOG_WEIGHTS))
    expected = softmax(log_weights - FEATURES @ TRUTH)
    solution = solve(solver, expected @ FEATURES, log_weights=log_weights)
    assert solution.converged
    np.testing.assert_allclose(solution.probabilities, expected, atol=1e-9)


@both_solvers
def test_a_ridge_makes_impossible_moments_solvable(solver):
    solution = solve(solver, IMPOSSIBLE, ridge=1e-2)
    assert solution.converged
    pull = 1e-2 * (solution.multipliers - START)
    np.testing.assert_allclose(solution.moments - IMPOSSIBLE, pull, atol=1e-8)


@both_solvers
def test_failure_is_flagged_and_finite(solver):
    collapsed = solve(solver, IMPOSSIBLE, start=np.array([0, 1e12, 0, 0]))
    for solution in solve(solver, IMPOSSIBLE), solve(solver, MOMENTS * np.nan), collapsed:
        assert not solution.converged
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution))


def test_derivatives_in_every_argument_agree_with_differences_to_second_order():
    rng = np.random.default_rng(0)
    base = FEATURES, LOG_WEIGHTS, MOMENTS, np.full(4, 1e-2), START
    directions = [0.1 * (np.abs(part) + 1e-2) * rng.normal(size=part.shape) for part in base]

    def output(steps, offset):
        features, log_weights, moments, ridge, anchor = (
            part + step * direction for part, step, direction in zip(base, steps, directions, strict=True)
        )
        solver = LBFGS(tolerance=1e-12)
        fit = solve_dual(features, log_weights, moments + offset, START, solver=solver, ridge=ridge, anchor=anchor)
        return fit.log_normaliser + fit.multipliers[1] + fit.moments[2] + fit.probabilities[20]

    def with_gradient(steps, offset):
        value, gradient = jax.value_and_grad(output)(steps, offset)
        return gradient, (value, gradient)

    steps = np.concatenate([np.zeros((2, 5)), 1e-4 * np.eye(5), -1e-4 * np.eye(5)])
    offsets = np.where(np.arange(12) == 1, np.nan, 0)
    hessians, (values, gradients) = jax.device_get(
        jax.jit(jax.vmap(jax.jacfwd(with_gradient, has_aux=True)))(steps, offsets)
    )
    np.testing.assert_allclose(gradients[0], (values[2:7] - values[7:]) / 2e-4, rtol=1e-5)
    np.testing.assert_allclose(hessians[0], (gradients[2:7] - gradients[7:]) / 2e-4, rtol=1e-5, atol=1e-9)
    assert np.isfinite(hessians[1]).all()


def test_float32_converges_and_stays_float32():
    single = [part.astype(np.float32) for part in (FEATURES, LOG_WEIGHTS, MOMENTS, START)]
    solution = jitted(*single, solver=LBFGS())
    assert solution.converged
    assert solution.multipliers.dtype == jnp.float32
    np.testing.assert_allclose(solution.multipliers, TRUTH, atol=1e-3)


@pytest.mark.parametrize("option", ["max_steps", "tolerance", "history"])
def test_options_must_be_positive(option):
    with pytest.raises(ValueError, match=option):
        LBFGS(**{option: 0})
