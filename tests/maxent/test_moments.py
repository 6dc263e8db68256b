import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from memjax.maxent._basis import exponents, monomials
from memjax.maxent._features import Table, TensorMonomials
from memjax.maxent._moments import affine, convolve, gaussian_moments, mean_and_cov, substitute
from memjax.maxent._quadrature import tensor_rule

SHAPES = [(1, 8), (2, 5), (3, 2)]


def powers_of(points, order):
    return np.prod(points[:, None] ** exponents(points.shape[1], order), -1)


def test_exponents_are_graded_and_complete():
    assert exponents(2, 2).tolist() == [[1, 0], [0, 1], [2, 0], [1, 1], [0, 2]]
    assert len(np.unique(exponents(4, 4), axis=0)) == math.comb(8, 4) - 1
    np.testing.assert_array_equal(exponents(3, 6)[:19], exponents(3, 3))


def test_monomials_have_exact_derivatives_at_zero():
    jacobian = jax.jit(jax.jacrev(lambda z: monomials(z, 4)))(jnp.zeros(2))
    np.testing.assert_array_equal(jacobian, np.eye(14, 2))


@pytest.mark.parametrize(("size", "order"), SHAPES)
def test_affine_maps_agree_with_mapping_the_points(size, order):
    rng = np.random.default_rng(0)
    points, matrix, shift = rng.normal(size=(9, size)), rng.normal(size=(2, size)), rng.normal(size=2)
    before, after = powers_of(points, order), powers_of(points @ matrix.T + shift, order)
    moments = jax.jit(affine, static_argnums=3)(before.mean(0), matrix, shift, order)
    np.testing.assert_allclose(moments, after.mean(0), rtol=1e-10)
    multipliers = rng.normal(size=after.shape[1])
    expanded, constant = jax.jit(substitute, static_argnums=3)(multipliers, matrix, shift, order)
    np.testing.assert_allclose(before @ np.asarray(expanded) + constant, after @ multipliers, rtol=1e-9)
    mean, cov = jax.jit(mean_and_cov, static_argnums=1)(before.mean(0), size)
    np.testing.assert_allclose(mean, points.mean(0))
    np.testing.assert_allclose(cov, np.atleast_2d(np.cov(points.T, bias=True)))


@pytest.mark.parametrize(("size", "order"), [*SHAPES, (2, 8)])
def test_convolution_agrees_with_gauss_hermite_quadrature(size, order):
    rng = np.random.default_rng(1)
    points, factor = rng.normal(size=(3, size)), rng.normal(size=(size, 2))
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    noise = np.array(list(itertools.product(nodes, nodes))) @ factor.T
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)
    each = np.array([weights @ powers_of(point + noise, order) for point in points])
    blurred = jax.jit(convolve, static_argnums=2)(powers_of(points, order).mean(0), factor @ factor.T, order)
    np.testing.assert_allclose(blurred, each.mean(0), rtol=1e-10)
    gaussian = jax.jit(gaussian_moments, static_argnums=2)(points[0], factor @ factor.T, order)
    np.testing.assert_allclose(gaussian, each[0], rtol=1e-10)


def test_contracting_a_tensor_grid_equals_the_full_table():
    @jax.jit
    def both(multipliers):
        rule = tensor_rule(jnp.array([-1.0, 0.0, -2.0]), jnp.array([1.0, 1.5, 0.5]), 5)
        weights = jax.nn.softmax(rule.log_weights)
        kinds = TensorMonomials(rule.axes, 3), Table(monomials(rule.points, 3))
        return [(f.energy(multipliers), f.average(weights), *f.mean_and_cov(weights)) for f in kinds]

    for contracted, full in zip(*both(np.random.default_rng(2).normal(size=19)), strict=True):
        np.testing.assert_allclose(contracted, full, atol=1e-12)
