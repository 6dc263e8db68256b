"""Loops and regions, against plain JAX."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

from memjax.compiling._flat import flattened
from memjax.compiling._gpu import on_gpu
from memjax.compiling._loop import while_loop
from memjax.compiling._region import _FEW, region
from memjax.compiling._skipping import map_where


def looped(rate, count):
    def body(state):
        return state[0] + 1, state[1] + jnp.sin(rate * state[1]) / 40, state[2]

    return while_loop(lambda state: state[0] < state[2], body, (jnp.asarray(0), rate**2, count))[1]


def scanned(rate, count):
    def body(x, k):
        return jnp.where(k < count, x + jnp.sin(rate * x) / 40, x), None

    return jax.lax.scan(body, rate**2, jnp.arange(70))[0]


def by_columns(function):
    return lambda *xs: region(function, *xs)


def by_a_reverse_pass(function):
    """Call `function` in a region that has too many arguments for columns. The first is given in equal shares."""

    def whole(shares, *rest):
        return function(shares.sum(0), *rest)

    return lambda x, *rest: region(whole, jnp.stack([x / (_FEW + 1)] * (_FEW + 1)), *rest)


REGIONS = [by_columns, by_a_reverse_pass]


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, jax.hessian])
@pytest.mark.parametrize("wrap", [pytest.param(lambda f: f, id="bare"), *REGIONS])
def test_loop_has_the_derivatives_of_a_scan(derivative, wrap, optimised):
    # The counts lie on both sides of the number of checkpoints.
    rates, counts = jnp.linspace(0.5, 1.5, 6), jnp.array([0, 1, 2, 16, 17, 70])
    exact = jax.vmap(derivative(scanned))(rates, counts)
    ours = jax.jit(derivative(wrap(looped)))
    np.testing.assert_allclose(jax.vmap(ours)(rates, counts), exact, rtol=1e-10)
    np.testing.assert_allclose([ours(*pair) for pair in zip(rates, counts, strict=True)], exact, rtol=1e-10)


def test_reverse_mode_twice_works_in_few_numbers():
    ours, plain = (jax.grad(jax.grad(f))(0.7, 30) for f in (by_columns(looped), scanned))
    np.testing.assert_allclose(ours, plain, rtol=1e-10)


def test_columns_carry_their_tangents_in_the_loop_of_the_values():
    program = str(jax.make_jaxpr(jax.value_and_grad(by_columns(looped)))(0.7, 30))
    assert program.count("while[") == 1 and "loop_tangent" not in program


def test_a_function_with_only_a_reverse_rule_gets_a_reverse_pass():
    louder = jax.custom_vjp(lambda x: x)
    louder.defvjp(lambda x: (x, None), lambda _, pull: (3 * pull,))
    slope = jax.grad(by_columns(jax.jit(lambda rate: looped(louder(rate), 30))))(0.7)
    np.testing.assert_allclose(slope, 3 * jax.grad(scanned)(0.7, 30))


def test_columns_take_arguments_of_any_shape_and_precision():
    def function(matrix, scalar, empty):
        return looped(matrix[0, 0] * matrix[0, 1] + scalar.astype(float) + empty.sum(), 5)

    arguments = np.array([[0.7, 1.1]]), np.float32(0.3), np.zeros(0)
    ours, plain = (jax.grad(f, (0, 1, 2))(*arguments) for f in (by_columns(function), function))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6, strict=True), ours, plain)


BATCHED = {
    "vmap": lambda f: jax.vmap(f, (None, 0, 0)),
    "gradients": lambda f: jax.vmap(jax.grad(f, (0, 1)), (None, 0, 0)),
    "gradient of the sum": lambda f: jax.grad(lambda *xs: jax.vmap(f, (None, 0, 0))(*xs).sum(), (0, 1)),
    "jacobian": lambda f: jax.jacfwd(jax.vmap(f, (None, 0, 0))),
    "hessian": lambda f: jax.hessian(lambda *xs: jax.vmap(f, (None, 0, 0))(*xs).sum()),
    "nested": lambda f: jax.vmap(jax.vmap(f, (0, None, None)), (None, 0, 0), 1),
    "unused batch": lambda f: jax.vmap(lambda shift, rate, count: f(shift, 0.5, 3), (None, 0, 0)),
}


@pytest.mark.parametrize("transform", BATCHED.values(), ids=BATCHED)
@pytest.mark.parametrize("wrap", REGIONS)
def test_a_batch_that_runs_one_by_one_equals_a_plain_vmap(transform, wrap, optimised):
    ours = wrap(lambda shift, rate, count: looped(rate + shift.sum(), count))
    arguments = jnp.array([0.1, -0.2]), jnp.linspace(0.5, 1.5, 37), jnp.arange(37)
    exact = jax.jit(transform(lambda shift, rate, count: scanned(rate + shift.sum(), count)))(*arguments)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), jax.jit(transform(ours))(*arguments), exact)


def test_a_flat_loop_gives_the_scans_results_and_waits_only_at_the_end(monkeypatch):
    turns = []

    def series(shift, rate, counts):
        def body(state):
            return state[0] + 1, jnp.sin(state[1] * rate + shift), state[2]

        def step(x, count):
            x = while_loop(lambda state: state[0] < state[2], body, (jnp.asarray(0), x + 1, count))[1]
            return x / 2, (x, count)

        return jax.lax.scan(step, shift, counts)

    shifts, counts = jnp.array([0.1, 0.5, 0.9]), jnp.array([[9, 1, 0, 1], [1, 9, 1, 1], [0, 1, 1, 9]])
    flat = jax.vmap(flattened(jax.make_jaxpr(series)(shifts[0], 0.7, counts[0])), (0, None, 0))
    exact = jax.tree.leaves(jax.vmap(series, (0, None, 0))(shifts, 0.7, counts))
    jax.tree.map(np.testing.assert_allclose, jax.jit(flat)(shifts, 0.7, counts), exact)

    def counted_while(going, turn, state):
        while going(state):
            state = turn(state)
            turns.append(1)
        return state

    monkeypatch.setattr(jax.lax, "while_loop", counted_while)
    flat(shifts, 0.7, counts)
    assert len(turns) == 12 < counts.max(0).sum()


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


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_loop_whose_arrays_are_joined_keeps_every_value_and_type(dtype, optimised):
    def function(x, rows, large):
        def step(state, row):
            (count, flag, x, large), (matrix, seen) = state, row
            x, flag = jax.lax.cond(seen, lambda: (matrix @ x, ~flag), lambda: (x * jnp.inf, flag))
            x = jnp.where(seen, x, 1)
            return (count + 1, flag, x, large.at[count % 7].add(x[0])), (count, flag, jnp.outer(x, x), x[:0])

        # No float32 holds this count.
        return jax.lax.scan(step, (jnp.int32(2**30 + 1), jnp.asarray(True), x, large), rows, reverse=True)

    rng = np.random.default_rng(0)
    arguments = np.ones(3, dtype), (rng.normal(size=(5, 3, 3)).astype(dtype), np.arange(5) != 2), np.zeros(5000, dtype)
    ours, plain = jax.jit(functools.partial(region, function))(*arguments), jax.jit(function)(*arguments)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5, strict=True), ours, plain)
    np.testing.assert_array_equal(ours[1][0], plain[1][0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_many_sines_are_right_to_the_rounding_of_their_angles(dtype, optimised):
    x = np.r_[0, np.geomspace(1e-20, 1e6, 500), -np.linspace(0, 50, 500), np.pi / 2 * np.arange(9)].astype(dtype)
    waves = jax.jit(functools.partial(region, lambda x: (jnp.sin(x), jnp.cos(x))))
    (sines, cosines), eps = map(np.asarray, waves(x)), np.finfo(dtype).eps
    assert "stablehlo.sine" not in waves.lower(x).as_text() and cosines[0] == 1
    assert (np.abs(sines - np.sin(x, dtype=float)) <= 2 * eps * np.abs(x)).all()
    assert (np.abs(cosines - np.cos(x, dtype=float)) <= 2 * eps * (1 + np.abs(x))).all()
    assert np.isnan(waves(x + dtype(np.inf))).all()


@pytest.mark.parametrize("wrap", REGIONS)
def test_a_map_that_skips_entries_has_the_gradient_of_the_others(wrap):
    def function(scale, rows):
        return map_where(rows[:, 0] > 0, lambda row: jnp.log(scale * row), rows).sum()

    # The log of a skipped row would not be a number.
    value, slope = jax.jit(jax.value_and_grad(wrap(function)))(2.0, np.array([[1.0, 2], [-1, -2], [3, 4]]))
    np.testing.assert_allclose([value, slope], [np.log(2**4 * 24), 4 / 2])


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
    np.testing.assert_allclose(jax.jit(jax.grad(by_a_reverse_pass(function)))(x), jax.grad(function)(x))


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("wrap", REGIONS)
def test_region_takes_a_loop_of_composite_and_library_operations(derivative, wrap):
    def body(state):
        x = jnp.einsum(
            "ij,j", jnp.outer(state[1], state[1]), jnp.interp(state[1], jnp.arange(3.0), jnp.array([0, 1.0, 0]))
        )
        return state[0] + 1, jnp.linalg.solve(jnp.diag(1 + x), jnp.sort(jnp.cumsum(x)))

    ours = wrap(lambda x: while_loop(lambda state: state[0] < 2, body, (jnp.asarray(0), x))[1].sum())
    x, plain = jnp.array([0.7, 1.1]), derivative(lambda x: body(body((0, x)))[1].sum())
    np.testing.assert_allclose(jax.jit(derivative(ours))(x), jax.jit(plain)(x))


def test_the_derivative_of_a_maximum_of_products_is_not_lost_to_rounding(optimised):
    def slopes(a, b, c):
        return jax.jvp(lambda a: jnp.hypot((a * b + c)[0], (a * c - b)[1]), (a,), (jnp.ones_like(a),))[1]

    a, b, c = np.random.default_rng(0).normal(size=(3, 500, 2))
    x, y = (a * b + c)[:, 0], (a * c - b)[:, 1]
    found = jax.jit(lambda *rows: region(jax.vmap(slopes), *rows))(a, b, c)
    np.testing.assert_allclose(found, (x * b[:, 0] + y * c[:, 1]) / np.hypot(x, y), atol=1e-12)


@pytest.mark.filterwarnings("ignore:memjax's speed-up")
def test_an_untested_release_of_jax_gets_a_plain_call(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (1, 0, 0))
    gradient = jax.grad(lambda rate: region(looped, rate, 30))
    assert "memjax_region" not in str(jax.make_jaxpr(gradient)(0.7))
    np.testing.assert_allclose(gradient(0.7), jax.grad(scanned)(0.7, 30))


@pytest.mark.parametrize("members", [3, 5])
def test_the_layout_for_a_gpu_keeps_every_value_and_has_no_matrix_product(members):
    def function(matrices, x, count):
        def turn(state):
            k, x = state
            wide = jnp.pad(jnp.stack([x, x[::-1]]).T, ((0, 0), (1, 0)))[:, ::2].reshape(2, 3)
            wide += map_where(x[:2] > 0.9, lambda row: row * x, wide)
            return k + 1, jnp.sin(
                wide[0] @ matrices[k] + jnp.argmax(wide, 0).astype(float) + np.arange(6.0).reshape(3, 2)[:, 1]
            )

        x = jax.lax.while_loop(lambda state: state[0] < 2, turn, (0, x))[1]
        x = jax.lax.while_loop(lambda state: state[0] < count, turn, (0, x))[1]
        return jax.lax.scan(lambda x, matrix: (matrix @ x, jnp.sum(matrix.T @ matrix, 0)), x, matrices)

    arguments = np.random.default_rng(0).normal(size=(members, 4, 3, 3)), np.ones(3), np.arange(members)
    program = jax.make_jaxpr(function)(arguments[0][0], arguments[1], arguments[2][0])
    batch = jax.make_jaxpr(functools.partial(on_gpu, program=program, axes=(0, None, 0)))(*arguments)
    assert "dot_general" not in str(batch) and str(batch).count("scan[") == 1
    for found, right in zip(jaxpr_as_fun(batch)(*arguments), jax.vmap(function, (0, None, 0))(*arguments), strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-12)
