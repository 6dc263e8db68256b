"""How substeps are taken: in blocks of parts, and with lengths that move with the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import approx, constant, prior, system

import memjax as mj
from memjax.filtering.closed_form import _attempt


def test_blocks_of_parts_give_what_all_parts_at_once_do(monkeypatch):
    def moments():
        top = mj.Jump(mj.Plane([-1.0], -1.0, diffusive=True), to=1)
        kick = mj.Jump(mj.Rate(lambda t, x, u: 1 + x[0] ** 2), lambda t, x, u: x / 2)
        bottom = mj.Jump(mj.Plane([1.0], 0.0, diffusive=True), to=0)
        modes = mj.Mode(constant(1), constant(0.3), [top, kick]), mj.Mode(constant(-2), constant(0.3), [bottom])
        flt, start = mj.MomentFilter(system(*modes), parts=32), prior([0.6], [0.1])
        layout = _attempt.Layout.of(modes, flt._labels(start))
        # Under `jit`, no stored program stands in for the trace.
        result = jax.jit(lambda start: flt.propagate(start, [0.3, 0.6, 0.9], t0=0.0))(start)
        assert result.ok
        return len(_attempt._blocks(layout)), np.c_[result.mean, result.std, result.mode_probabilities, result.jumps]

    count, found = moments()
    monkeypatch.setattr(_attempt, "_LANDINGS", 10**6)
    one, right = moments()
    assert one == 1 < count
    np.testing.assert_allclose(found, right, atol=1e-6)


@pytest.mark.slow
def test_the_gradient_in_a_corner_follows_the_lengths_that_its_guards_set():
    def end(half):
        def side(axis):
            return mj.Jump(mj.Plane(-np.eye(4)[axis], -half), lambda t, x, u: x.at[2 + axis].multiply(-0.8))

        table = mj.Mode(lambda t, x, u: jnp.array([x[2], x[3], 0, 0]), constant(0, 0, 0.3, 0.3), [side(0), side(1)])
        start = prior((0.3, 0.3, 1.5, 1.5), (0.06, 0.06, 0.2, 0.2))
        result = mj.MomentFilter(system(table)).propagate(start, [0.1, 0.2, 0.3], t0=0.0)
        return jnp.concatenate([result.mean[-1], result.std[-1]]), result.substeps

    both = jax.jit(lambda half: jax.jvp(end, (half,), (1.0,), has_aux=True))
    _, slope, substeps = both(0.5)
    assert substeps.max() > 1
    # The lengths after the eighth are held constant, which costs 0.002. Holding them all would cost 0.3.
    np.testing.assert_allclose(slope, (both(0.5 + 1e-6)[0] - both(0.5 - 1e-6)[0]) / 2e-6, atol=0.005)


def test_the_gradient_through_a_kink_is_that_of_the_true_paths():
    def height(stiffness):
        def drift(t, x, u):
            return jnp.array([x[1], jnp.maximum(-x[0], 0) * (stiffness - 100 * x[1]) - 9.81])

        start = prior((0.3, -2), (0.03, 0.1))
        return mj.MomentFilter(system(mj.Mode(drift))).propagate(start, [0.1, 0.2, 0.3], t0=0.0).mean[-1, 0]

    x, v = np.random.default_rng(0).normal([[[0.3]], [[-2]]], [[[0.03]], [[0.1]]], (2, 1, 2000))
    for _ in range(3000):
        v = v + 1e-4 * (np.maximum(-x, 0) * (np.array([[1950], [2050]]) - 100 * v) - 9.81)
        x = x + 1e-4 * v
    value, slope = jax.jit(lambda stiffness: jax.jvp(height, (stiffness,), (1.0,)))(2000.0)
    assert value == approx(x.mean(), abs=0.003) and slope == approx(np.diff(x.mean(1))[0] / 100, rel=0.05)
