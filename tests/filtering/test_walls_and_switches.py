"""Walls that reflect, modes that slide, jumps that share a guard, and clocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import approx, constant, ends_at, flagged, prior, sensor, system
from scipy import stats

import memjax as mj

TS = np.arange(1, 21) / 10


class Wall(mj.AbstractSystem):
    drift: jax.Array = mj.parameter()

    def modes(self):
        return [mj.Mode(lambda t, x, u: self.drift + 0 * x, constant(1), [mj.Jump(mj.Plane([1], diffusive=True))])]


@pytest.mark.parametrize("drift", [-1.0, -1000.0])
def test_drift_toward_a_wall_gives_an_exponential_law_at_a_bounded_cost(drift):
    result = mj.MomentFilter(Wall(drift)).propagate(prior([1], [0.1]), 5 * TS, t0=0.0)
    ends_at(result, -0.5 / drift, -0.5 / drift)
    assert result.substeps[-1] <= 2 and not result.jumps.any()


def test_noise_that_meets_a_wall_folds_over():
    result = mj.MomentFilter(Wall(0.0)).propagate(prior([1], [0.1]), 5 * TS, t0=0.0)
    law = stats.foldnorm(1 / 10.01**0.5, scale=10.01**0.5)
    ends_at(result, law.mean(), law.std(), 0.05)


@pytest.mark.slow
def test_a_wall_is_smoothed_and_differentiated():
    def late(drift):
        return mj.MomentFilter(Wall(drift)).propagate(prior([1], [0.1]), 5 * TS, t0=0.0).mean[-1, 0]

    assert jax.jit(jax.grad(late))(-1.0) == approx(0.5, rel=0.1)
    flt = mj.MomentFilter(Wall(-1.0), sensor(0.3))
    paths = mj.simulate(flt.system, flt.sensor, prior([1], [0.1]), TS, key=jax.random.key(0), t0=0.0, runs=30)
    runs = [flt.smooth(prior([1], [0.1]), TS, ys, t0=0.0) for ys in paths.ys]
    errors = [(run.mean - states) / run.std for run, states in zip(runs, paths.states, strict=True)]
    assert all(run.ok for run in runs) and np.std(errors) == approx(1, abs=0.15)


def test_drift_between_two_walls_gives_a_cut_exponential_law():
    walls = [mj.Jump(mj.Plane([sign], offset, diffusive=True)) for sign, offset in ((1, 0.0), (-1, -1.0))]
    result = mj.MomentFilter(system(mj.Mode(constant(-0.5), constant(1), walls))).propagate(prior([0.7], [0.05]), TS)
    ends_at(result, stats.truncexpon(1).mean(), stats.truncexpon(1).std())


def test_the_grid_refuses_a_wall():
    with pytest.raises(ValueError, match="reflecting wall of jump 0"):
        mj.MomentFilter(Wall(-1.0), method="grid")


class Relay(mj.AbstractSystem):
    """A mass that is pushed toward the line on which its speed is minus its place."""

    gap: jax.Array = mj.parameter()
    noise: jax.Array = mj.parameter()

    def modes(self):
        def side(sign, to):
            switch = mj.Jump(mj.Plane([sign, sign], -self.gap, diffusive=True), to=to)
            return mj.Mode(
                lambda t, x, u: jnp.array([x[1], -sign]), lambda t, x, u: jnp.array([0, self.noise]), [switch]
            )

        return [side(1.0, 1), side(-1.0, 0)]


@pytest.mark.parametrize(("gap", "noise"), [(0.0, 1e-3), (0.0, 0.05), (1e-3, 0.05), (1e-6, 1e-4)])
def test_a_relay_slides_by_filippovs_law(gap, noise):
    result = mj.MomentFilter(Relay(gap, noise)).propagate(prior([1, 0], [0.05, 0.05]), TS, t0=0.0)
    x, v = np.random.default_rng(0).normal([1, 0], 0.05, (10_000, 2)).T
    arrival = v - 1 + np.sqrt((v - 1) ** 2 + 2 * (x + v))
    end = (arrival - v) * np.exp(arrival - 2)
    ends_at(result, end.mean(), end.std(), 0.15)
    assert result.mode_probabilities[-1, 0] == approx((1 - end.mean()) / 2, abs=0.01)
    assert flagged(result, mj.Status.AT_REST)[-1] and result.substeps.max() <= 3


@pytest.mark.slow
def test_the_grid_says_that_it_cannot_slide():
    flt = mj.MomentFilter(Relay(0.0, 0.05), method="grid", max_substeps=64)
    result = flt.propagate(prior([1, 0], [0.05, 0.05]), TS[:10], t0=0.0)
    assert not result.ok and flagged(result, mj.Status.AT_REST).any() and not result.status[:4].any()


@pytest.mark.slow
def test_a_sliding_relay_is_smoothed():
    flt, start = mj.MomentFilter(Relay(0.0, 0.05), sensor(0.05)), prior([1, 0], [0.05, 0.05])
    paths = mj.simulate(flt.system, flt.sensor, start, TS, key=jax.random.key(0), t0=0.0, runs=30)
    runs = [flt.smooth(start, TS, ys, t0=0.0) for ys in paths.ys]
    errors = [(run.mean - states) / run.std for run, states in zip(runs, paths.states, strict=True)]
    assert all(run.ok for run in runs) and np.allclose(np.std(errors, (0, 1)), 1, atol=0.2)


@pytest.mark.slow
def test_a_wide_hysteresis_is_followed_cycle_by_cycle():
    start = prior([1, 0], [0.05, 0.05])
    result = mj.MomentFilter(Relay(0.05, 0.05)).propagate(start, TS, t0=0.0)
    paths = mj.simulate(Relay(0.05, 0.05), None, start, TS, key=jax.random.key(0), t0=0.0, runs=1024)
    ends_at(result, paths.states[:, -1, 0].mean(), paths.states[:, -1, 0].std(), 0.15)
    assert result.jumps.sum() == approx(paths.jumps.sum(1).mean(), rel=0.03)


class Gate(mj.AbstractSystem):
    """Each of two jumps on one guard has a condition `slope . x + offset`."""

    slopes: jax.Array = mj.parameter()
    offsets: jax.Array = mj.parameter()

    def modes(self):
        def way(k):
            return mj.Jump(
                mj.Plane([-1, 0, 0], -1.0), to=k + 1, when=lambda t, x, u: self.slopes[k] @ x[1:] + self.offsets[k]
            )

        return [mj.Mode(constant(1, 0, 0), None, [way(0), way(1)]), *[mj.Mode(constant(0, 0, 0))] * 2]


@pytest.mark.parametrize(
    ("second", "offset"), [((-1, 0), -0.3), ((1, 0), 1.0), ((0, 0), 1.0), ((0, 1), 0.5), ((-1, 0), -1.0)]
)
def test_the_first_jump_whose_condition_holds_takes_the_mass_and_the_rest_passes(second, offset):
    flt = mj.MomentFilter(Gate([(1, 0), second], [0.3, offset]))
    result = flt.propagate(prior([0, 0, 0], [0.05, 1, 1]), [0.9, 1.1, 2], t0=0.0)
    z = np.random.default_rng(0).normal(size=(200_000, 2))
    modes = np.where(z[:, 0] + 0.3 > 0, 1, np.where(z @ second + offset > 0, 2, 0))
    assert result.ok
    np.testing.assert_allclose(result.mode_probabilities[-1], np.bincount(modes, minlength=3) / len(z), atol=0.015)
    np.testing.assert_allclose(result.mean[-1, 1:], 0, atol=0.03)


def test_a_ball_bounces_while_it_is_fast_and_then_lands():
    bounce = mj.Jump(mj.Plane([1, 0]), lambda t, x, u: x.at[1].multiply(-0.5), when=lambda t, x, u: -x[1] - 0.5)
    flight = mj.Mode(
        lambda t, x, u: jnp.array([x[1], -9.81]),
        constant(0, 0.02),
        [bounce, mj.Jump(mj.Plane([1, 0]), lambda t, x, u: 0 * x, to=1)],
    )
    result = mj.MomentFilter(system(flight, mj.Mode(constant(0, 0)))).propagate(
        prior([0.5, 0], [0.01, 0.05]), TS, t0=0.0
    )
    assert result.ok and result.jumps.sum() == approx(4, abs=0.05)
    np.testing.assert_allclose([result.mean[-1, 0], result.mode_probabilities[-1, 1]], [0, 1], atol=1e-3)


def test_a_clock_times_the_pause_after_each_observed_spike():
    law = stats.invgauss(mu=0.09 / 1.5, scale=1 / 0.09)
    waits = law.ppf(np.linspace(0.005, 0.995, 10))
    spike = mj.Jump(mj.Plane([-1, 0], -1.0, diffusive=True), lambda t, x, u: 0 * x, to=1)
    pause = mj.Mode(constant(0, 1), None, [mj.Jump(mj.Plane([0, -1], -0.3), to=0)])
    times, flt = (
        np.cumsum(waits + 0.3) - 0.3,
        mj.MomentFilter(system(mj.Mode(constant(1.5, 0), constant(0.3, 0), [spike]), pause)),
    )
    result = flt.run(prior([0, 0], [0, 0]), times[-1:] + 1e-3, None, t0=0.0, events=mj.Events(times, jumps=[(0, 0)]))
    assert result.ok and result.log_likelihood == approx(law.logpdf(waits).sum(), abs=0.1)


def test_mass_that_lands_behind_a_guard_is_not_ok():
    """The reset is sound at first, so no check of the input can find the fault."""
    late = mj.Jump(mj.At(1.05), lambda t, x, u: x - 10)
    mode = mj.Mode(constant(1), None, [mj.Jump(mj.Plane([1]), lambda t, x, u: x + 1), late])
    result = mj.MomentFilter(system(mode)).propagate(prior([1], [0.1]), TS, t0=0.0)
    np.testing.assert_array_equal(flagged(result, mj.Status.UNRESOLVED)[:11], TS[:11] > 1.05)


def test_a_spike_leaves_a_state_that_goes_with_the_voltage_where_it_was():
    """Whenever a path spikes, its second state has decayed as if it had not, so its mean is known."""
    spike = mj.Jump(mj.Plane([-1, 0], -1.0, diffusive=True), lambda t, x, u: x.at[0].set(-1))
    cell = mj.Mode(lambda t, x, u: jnp.array([1.3 - x[0] - x[1], -0.2 * x[1]]), constant(0.25, 0), [spike])
    result = mj.MomentFilter(system(cell)).propagate(prior([0, 0.2], [0.05, 0.1]), 3 * TS, t0=0.0)
    assert result.ok and result.jumps.sum() > 1
    np.testing.assert_allclose(result.mean[:, 1] * np.exp(0.6 * TS), 0.2, atol=0.004)
