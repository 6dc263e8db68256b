"""Shared guards, reflecting walls and sliding, against closed forms. Each system is compiled once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import memjax as mj

pytestmark = pytest.mark.slow

KEY, RUNS, G = jax.random.key(0), 128, 9.81


def system_of(*modes):
    class Mine(mj.AbstractSystem):
        def modes(self):
            return list(modes)

    return Mine()


def constant(*values):
    return lambda t, x, u: jnp.array(values, float)


def draw(modes, start, ts, runs=RUNS, **options):
    prior = mj.Gaussian(start, np.zeros((len(start),) * 2))
    return mj.simulate(system_of(*modes), None, prior, ts, key=KEY, t0=0.0, runs=runs, **options)


def assert_law(samples, law):
    assert stats.kstest(np.ravel(samples), law).pvalue > 1e-3


def assert_share(flags, share):
    assert stats.binomtest(int(np.sum(flags)), np.size(flags), share).pvalue > 1e-3


@jax.jit
def dropped(fast, slow):
    """Bounce if faster than `fast`, or else land if faster than `slow`, or else stick."""
    jumps = [
        mj.Jump(mj.Plane([1, 0]), lambda t, x, u: x.at[1].multiply(-0.5), when=lambda t, x, u: -x[1] - fast),
        mj.Jump(mj.Plane([3, 0]), lambda t, x, u: 0 * x, to=1, when=lambda t, x, u: -x[1] - slow),
        mj.Jump(mj.Plane([1, 0]), lambda t, x, u: 0 * x, to=2),
    ]
    modes = [mj.Mode(lambda t, x, u: jnp.array([x[1], -G]), None, jumps), *[mj.Mode(constant(0, 0))] * 2]
    return draw(modes, [0.5 / G, 0], [0.2, 1.0], None, max_jumps=5)


@pytest.mark.parametrize(("fast", "slow", "taken"), [(0.3, 0.1, [0, 0, 1]), (0.2, 0.15, [0, 0, 0, 2]), (2.0, 0.0, [1])])
def test_the_first_jump_on_a_guard_whose_condition_holds_is_taken(fast, slow, taken):
    run, count = dropped(fast, slow), len(taken)
    assert run.ok and run.jump_indices.tolist() == taken + [-1] * (5 - count) and not run.states[-1].any()
    # The ball first lands at a speed of 1, and each hop is half as long as the last.
    np.testing.assert_allclose(run.jump_times[:count], (3 - 2 * 0.5 ** np.arange(count)) / G, rtol=1e-9)


@jax.jit
def channel(drift, width, opens):
    """Diffuse between two walls. From the time `opens` the lower one absorbs, by the first of two jumps."""
    lower = mj.Plane([1], diffusive=True)
    exits = [mj.Jump(lower, to=to, when=lambda t, x, u: t - opens) for to in (1, 2)]
    walls = [mj.Jump(lower), mj.Jump(mj.Plane([-1], -width, diffusive=True))]
    modes = [mj.Mode(constant(drift), constant(1), exits + walls), *[mj.Mode(constant(0))] * 2]
    return draw(modes, [0.1 * jnp.minimum(width, 5)], [1.0, 2], 256)


def test_noise_that_meets_one_wall_folds_over():
    run = channel(0.0, 99.0, 9.0)
    assert run.ok.all() and not run.jumps.any()
    assert_law(run.states[:, 0], stats.foldnorm(0.5).cdf)


@pytest.mark.parametrize(("drift", "width"), [(-1e3, 1.0), (4.0, 0.5)])
def test_drift_between_two_walls_gives_an_exponential_law(drift, width):
    run = channel(drift, width, 9.0)
    assert run.ok.all()
    assert_law(run.states, lambda x: np.expm1(2 * drift * x) / np.expm1(2 * drift * width))


def test_jumps_on_one_guard_see_the_same_noise():
    run = channel(0.0, 99.0, -1.0)
    assert run.ok.all() and run.modes.max() == 1
    assert_share(run.modes[:, 0], 2 * stats.norm.cdf(-0.5))


def test_correlated_noise_fills_a_disc_evenly():
    rim = mj.Jump(mj.Surface(lambda t, x, u: 1 - x @ x, diffusive=True))
    mode = mj.Mode(constant(0, 0), constant([1, 0], [1, 1]), [rim])
    run = jax.jit(lambda: draw([mode], [0, 0], [1.5, 2.0], 256))()
    x, y = np.moveaxis(np.asarray(run.states), -1, 0)
    assert run.ok.all()
    assert_law(x**2 + y**2, stats.uniform.cdf)
    assert_law(np.arctan2(y, x) % np.pi, stats.uniform(0, np.pi).cdf)


@jax.jit
def relay(down, up, noise, gap, fading):
    """Drive the first state down while it is above zero and up while below. The second counts the time above."""

    def side(sign, speed, to):
        switch = mj.Jump(mj.Plane([sign, 0], -gap, diffusive=True), to=to)
        return mj.Mode(lambda t, x, u: jnp.array([speed + fading * t, to]), constant(noise, 0), [switch])

    return draw([side(1, -down, 1), side(-1, up, 0)], [0.25, 0], np.arange(1.0, 5))


@pytest.mark.parametrize("gap", [0.0, 1e-4])
def test_a_relay_slides_with_filippovs_shares_of_time(gap):
    run = relay(1.0, 3.0, 0.0, gap, 0.0)
    assert run.ok.all() and (run.status == mj.Status.AT_REST.value).all()
    # A step takes a 256th of an interval, at a speed of up to 3.
    np.testing.assert_allclose(run.states[..., 0], 0, atol=3 / 256 + gap)
    np.testing.assert_allclose(run.states[:, -1, 1], 0.25 + 0.75 * 3.75, atol=1 / 256 + gap)
    assert_share(run.modes, 0.25)


def test_a_hysteresis_that_can_be_followed_is_followed_exactly():
    run = relay(1.0, 1.0, 0.0, 1 / 128, 0.0)
    assert run.ok.all() and not run.status.any() and (run.jumps[:, 1:] == 64).all()


def test_sliding_ends_when_one_flow_turns_away():
    run = relay(1.0, 1.0, 0.0, 0.0, 0.5)
    assert run.ok.all() and not run.modes[:, -1].any()
    np.testing.assert_allclose(run.states[:, -1, 0], 0.25 * (4 - 2) ** 2, atol=2 / 256)


def test_noise_spreads_a_relay_about_its_guard():
    run = relay(2.0, 4.0, 1.0, 1e-5, 0.0)
    assert run.ok.all()
    # The stationary density falls as exp(-2 speed |x| / noise^2) on each side.
    assert_law(run.states[:, 1:, 0], lambda x: np.where(x < 0, np.exp(8 * x) / 3, 1 - 2 * np.exp(-4 * x) / 3))
    assert_share(run.modes[:, 1:], 1 / 3)


def test_noise_that_passes_through_a_switch_is_not_held_up():
    run = relay(1.0, -3.0, 1e-4, 0.0, 0.0)
    assert run.ok.all()
    np.testing.assert_allclose(run.states[:, 0, 0].mean(), -3 * 0.75, atol=2 / 4096)


def test_a_block_at_rest_sticks_and_slips():
    go = mj.Jump(mj.Plane([-1, 0], -0.5 * G / 40), to=1)
    stop = mj.Jump(mj.Plane([0, 1], diffusive=True), lambda t, x, u: x.at[1].set(0), to=0)
    slip = mj.Mode(lambda t, x, u: jnp.array([0.1 - x[1], 40 * x[0] - 0.35 * G]), constant(0, 0.01), [stop])
    ts = np.arange(1, 101) / 50
    run = jax.jit(lambda: draw([mj.Mode(constant(0.1, 0), None, [go]), slip], [0.05, 0], ts, 32))()
    # Without noise the spring swings about the kinetic force, from an excess of 0.15 g to as large a deficit.
    start, excess = (0.5 * G / 40 - 0.05) / 0.1, 0.15 * G / 40
    end = start + 2 * (np.pi - np.arctan(40**0.5 * excess / 0.1)) / 40**0.5
    clear = (np.abs(ts - start) > 0.001) & (np.abs(ts - end) > 0.03)
    assert run.ok.all() and (np.asarray(run.modes)[:, clear] == ((ts > start) & (ts < end))[None, clear]).all()
