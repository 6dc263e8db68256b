"""Loops and regions, against plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from memjax.compiling._loop import while_loop
from memjax.compiling._region import region


def looped(rate, count):
    def body(state):
        return state[0] + 1, state[1] + jnp.sin(rate * state[1]) / 40, state[2]

    return while_loop(lambda state: state[0] < state[2], body, (jnp.asarray(0), rate**2, count))[1]


def scanned(rate, count):
    def body(x, k):
        return jnp.where(k < count, x + jnp.sin(rate * x) / 40, x), None

    return jax.lax.scan(body, rate**2, jnp.arange(70))[0]


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, jax.hessian])
@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: lambda *xs: region(lambda: f(*xs))], ids=["bare", "region"])
def test_loop_has_the_derivatives_of_a_scan(derivative, wrap, optimised):
    # The counts lie on both sides of the number of checkpoints.
    rates, counts = jnp.linspace(0.5, 1.5, 6), jnp.array([0, 1, 2, 16, 17, 70])
    exact = jax.vmap(derivative(scanned))(rates, counts)
    ours = jax.jit(derivative(wrap(looped)))
    np.testing.assert_allclose(jax.vmap(ours)(rates, counts), exact, rtol=1e-10)
    np.testing.assert_allclose([ours(*pair) for pair in zip(rates, counts, strict=True)], exact, rtol=1e-10)


@pytest.mark.parametrize("length", [1, 3])
def test_region_takes_constant_unused_and_empty_arguments(length, optimised):
    def function(x, unused, empty):
        def body(carry, _):
            return jnp.tanh(x @ carry) + empty.sum() + 0 * unused.astype(float), jnp.linalg.cholesky(x @ x.T)

        return jax.lax.scan(body, jnp.ones(3), length=length)

    arguments = np.random.default_rng(0).normal(size=(3, 3)), np.int32(3), np.zeros(0)
    inner = jax.jit(lambda *xs: region(lambda: function(*xs)))
    for ours in (inner(*arguments), jax.jit(lambda: inner(*arguments))()):
        jax.tree.map(np.testing.assert_allclose, ours, function(*map(jnp.asarray, arguments)))


def test_region_takes_the_constants_that_fill_a_branchs_residuals(optimised):
    def function(x):
        def body(carry, k):
            inner = jax.lax.scan(
                lambda y, j: (jax.lax.cond(j < k, lambda: jnp.sin(y * x) * y, lambda: y), None),
                carry,
                jnp.arange(3),
            )[0]
            return inner, None

        return jax.lax.scan(body, x, jnp.arange(3))[0].sum()

    x = jnp.array([0.7, 1.1])
    np.testing.assert_allclose(jax.jit(jax.grad(lambda x: region(lambda: function(x))))(x), jax.grad(function)(x))
