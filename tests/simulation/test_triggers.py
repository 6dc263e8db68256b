"""Conditions, known times, brief features and the list of jumps, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import memjax as mj

KEY = jax.random.key(0)
G = 9.81


def system_of(*modes):
    class Mine(mj.AbstractSystem):
        def modes(self):
            return list(modes)

    return Mine()


def point(*mean):
    return mj.Gaussian(jnp.array(mean, float), 1e-20 * np.eye(len(mean)))


def still(t, x, u):
    return 0 * x


@jax.jit
def two_balls(heights, speed, edges, restitution):
    """Drop two balls on ledges that end at `edges`. The state is each height and velocity, and their common x."""

    def ledge(k):
        def bounce(t, x, u):
            return x.at[2 * k + 1].multiply(-restitution)

        return mj.Jump(mj.Plane(np.eye(5)[2 * k]), bounce, when=lambda t, x, u: edges[k] - x[4])

    balls = system_of(mj.Mode(lambda t, x, u: jnp.array([x[1], -G, x[3], -G, 1]), None, [ledge(0), ledge(1)]))
    prior = mj.Gaussian(jnp.array([heights[0], speed, heights[1], speed, 0]), 1e-40 * np.eye(5))
    return mj.simulate(balls, None, prior, [1.0, 2.0], key=KEY, t0=0.0, max_jumps=4)


FALL = (2 / G) ** 0.5


def test_balls_that_land_together_both_bounce_until_their_ledge_ends():
    run = two_balls(np.ones(2), 0.0, np.array([1.0, 1.5]), 0.8)
    assert run.ok and run.jumps.tolist() == [2, 1]
    np.testing.assert_allclose(run.jump_times, [FALL, FALL, 2.6 * FALL, np.nan], rtol=1e-9)
    assert sorted(run.jump_indices[:2].tolist()) == [0, 1] and run.jump_indices[2:].tolist() == [1, -1]
    np.testing.assert_allclose(run.states[1, 1:4:2], G * FALL * np.array([1.8, 2.6 + 0.64]) - 2 * G, rtol=1e-9)


def test_a_ball_rises_through_a_ledge_and_lands_on_top():
    run = two_balls(np.array([-1.0, -9.0]), 6.0, np.array([1.2, 9.0]), 0.8)
    assert run.ok and run.jumps.sum() == 1 and run.jump_indices[0] == 0
    np.testing.assert_allclose(run.jump_times[0], (6 + np.sqrt(36 - 2 * G)) / G, rtol=1e-9)


def test_a_dead_ball_rests_on_a_ledge_and_falls_off_its_end():
    run = two_balls(np.ones(2), 0.0, np.array([1.5, 9.0]), 0.0)
    assert run.ok
    np.testing.assert_allclose(run.states[0, :4], 0, atol=1e-9)
    # The edge is found to within a step in contact, a 64th of the interval.
    np.testing.assert_allclose(run.states[1, 1:4], [-0.5 * G, 0, 0], atol=G / 64)


def test_more_jumps_than_there_is_room_for_are_not_ok():
    run = two_balls(np.ones(2), 0.0, np.full(2, 9.0), 0.8)
    assert not run.ok and run.jumps.sum() == 6 and np.isfinite(run.jump_times).all()
    assert "`max_jumps`" in run.explain()


def test_noise_meets_a_guard_from_either_side_once_its_condition_holds():
    gate = mj.Jump(mj.Plane([1], diffusive=True), to=1, when=lambda t, x, u: t - 0.3)
    system = system_of(mj.Mode(still, lambda t, x, u: jnp.ones(1), [gate]), mj.Mode(still))
    run = mj.simulate(system, None, point(0), [1.0], key=KEY, t0=0.0, runs=4096, max_jumps=1)
    times = np.asarray(run.jump_times[:, 0])
    assert run.ok.all() and np.nanmin(times) > 0.3
    # Levy's arcsine law gives the chance that Brownian motion has a zero between two times.
    for time in 0.4, 1.0:
        assert (
            stats.binomtest(int(np.sum(times < time)), 4096, 2 / np.pi * np.arccos((0.3 / time) ** 0.5)).pvalue > 1e-3
        )


@jax.jit
def dosed(doses, switches):
    def decay(t, x, u):
        return -0.1 * x

    dose = mj.Jump(mj.At(doses), lambda t, x, u: x + 1)
    modes = (
        mj.Mode(decay, None, [dose, mj.Jump(mj.At(switches), to=1)]),
        mj.Mode(decay, None, [mj.Jump(mj.At(switches), to=0)]),
    )
    sensor = mj.Sensor(lambda y, x, *, t, u, mode: y - x[0] * [1, -1][mode] - t * u, mj.Noise.gaussian(1e-9))
    ts = np.arange(5) / 10
    return mj.simulate(system_of(*modes), sensor, point(0), ts, key=KEY, us=np.arange(5), max_jumps=6)


def test_a_jump_at_a_samples_time_comes_before_the_sample():
    run = dosed(np.array([0.1 + 0.2, 0.15, -1, 0, 0.15]), np.array([9.0, 10]))
    ages = np.arange(5)[:, None] / 10 - np.array([0, 0.15, 0.15, 0.3])
    assert run.ok and run.jumps.tolist() == [1, 0, 2, 1, 0]
    np.testing.assert_allclose(run.states[:, 0], np.sum(np.exp(-0.1 * ages) * (ages >= 0), 1), rtol=1e-8)
    np.testing.assert_array_equal(run.jump_times[:4], [0, 0.15, 0.15, 0.1 + 0.2])


def test_a_scheduled_switch_is_taken_once_and_the_sensor_sees_its_context():
    run = dosed(np.array([0.05, 0.15, 0.35, 9, 9]), np.array([0.1, 0.25]))
    assert run.ok and run.modes.tolist() == [0, 1, 1, 0, 0]
    assert run.jump_modes.tolist() == [0, 0, 1, 0, -1, -1] and run.jump_indices[:4].tolist() == [0, 1, 0, 0]
    np.testing.assert_allclose(
        run.ys, run.states[:, 0] * np.array([1.0, -1, -1, 1, 1]) + np.arange(5) ** 2 / 10, atol=1e-7
    )


def test_nan_pads_a_schedule_and_infinity_is_refused():
    run = dosed(np.array([np.nan, 0.25, np.nan, 0.05, np.nan]), np.full(2, np.nan))
    assert run.ok and run.jumps.tolist() == [0, 1, 0, 1, 0]
    assert (dosed(np.array([0.1, np.inf, 1, 1, 1]), np.array([9.0, 10])).status == mj.Status.BAD_SYSTEM).all()


@jax.jit
def pulsed(start, sizes):
    """Pulse the drift, the diffusion, a rate or a guard for a twentieth of the interval."""

    def pulse(t):
        return jnp.where((t > start) & (t < start + 0.05), 20.0, 0.0)

    jumps = [
        mj.Jump(mj.Rate(lambda t, x, u: sizes[2] * pulse(t)), to=1),
        mj.Jump(mj.Plane([0, 1], lambda t, u: sizes[3] * pulse(t)), to=1),
    ]
    along = jnp.array([1.0, 0])
    flow = lambda t, x, u: sizes[0] * pulse(t) * along, lambda t, x, u: sizes[1] * pulse(t) * along
    return mj.simulate(
        system_of(mj.Mode(*flow, jumps), mj.Mode(still)), None, point(0, 1), [1.0], key=KEY, t0=0.0, runs=256
    )


@pytest.mark.parametrize("start", [0.013, 0.26, 0.571, 0.9])
def test_a_pulse_of_a_twentieth_of_the_interval_is_followed(start):
    drift, diffusion, rate, guard = runs = [jax.device_get(pulsed(start, sizes)) for sizes in np.eye(4)]
    assert all(run.ok.all() for run in runs)
    np.testing.assert_allclose(drift.states[:, 0, 0], 1, rtol=1e-3)
    assert stats.kstest(diffusion.states[:, 0, 0], stats.norm(0, 20**0.5).cdf).pvalue > 1e-3
    assert stats.binomtest(int(rate.modes.sum()), 256, 1 - np.exp(-1)).pvalue > 1e-3
    assert guard.modes.all()
    np.testing.assert_allclose(guard.states[:, 0, 1], 1)


@jax.jit
def forced(start, width, wave, max_step):
    """Add a pulse of area 1 and a wave of 50 cycles in each interval to a slow decay."""

    def drift(t, x, u):
        return -0.1 * x + jnp.where((t > start) & (t < start + width), 1 / width, 0) + wave * jnp.cos(100 * np.pi * t)

    ts = np.arange(1.0, 6)
    return mj.simulate(system_of(mj.Mode(drift)), None, point(0), ts, key=KEY, t0=0.0, max_step=max_step)


@pytest.mark.parametrize(
    ("start", "width", "wave", "max_step"),
    [
        (2.05, 0.3, 0.0, 1.0),
        (2.45, 0.1, 0.0, 1.0),
        (2.0, 1.0, 0.0, 1.0),
        (2.3, 0.2, 1.0, 1.0),
        (2.442, 1e-3, 0.0, 1e-3),
    ],
)
def test_pulses_and_fast_waves_give_the_linear_equations_solution(start, width, wave, max_step):
    run = forced(start, width, wave, max_step)
    assert run.ok
    right = np.exp(0.1 * (start - 5)) * np.expm1(0.1 * width) / (0.1 * width)
    np.testing.assert_allclose(run.states[-1, 0], right, rtol=1e-3)


def test_a_traced_max_step_of_zero_is_not_ok():
    assert not forced(2.0, 1.0, 0.0, 0.0).ok


def test_a_guard_that_passes_and_returns_is_met_when_it_first_arrives():
    plane = mj.Plane([1.0], lambda t, u: 2 * jnp.exp(-(((t - 0.3) / 0.1) ** 2)))
    system = system_of(mj.Mode(still, None, [mj.Jump(plane, to=1)]), mj.Mode(still))
    run = jax.jit(lambda: mj.simulate(system, None, point(1), [1.0], key=KEY, t0=0.0, max_jumps=1))()
    assert run.ok and run.modes[0] == 1
    np.testing.assert_allclose(run.jump_times[0], 0.3 - 0.1 * np.log(2) ** 0.5, rtol=1e-4)


def test_drifting_noise_leaves_between_two_thresholds_with_the_known_odds_and_mean_time():
    exits = [mj.Jump(mj.Plane([sign], -1.0, diffusive=True), to=1) for sign in (-1, 1)]
    system = system_of(mj.Mode(lambda t, x, u: jnp.full(1, 0.8), lambda t, x, u: jnp.ones(1), exits), mj.Mode(still))
    run = jax.jit(lambda: mj.simulate(system, None, point(0), [1.0, 20.0], key=KEY, t0=0.0, runs=4096, max_jumps=1))()
    times = np.asarray(run.jump_times[:, 0])
    assert run.ok.all()
    assert stats.binomtest(int(np.sum(run.jump_indices == 0)), 4096, 1 / (1 + np.exp(-1.6))).pvalue > 1e-3
    assert stats.ttest_1samp(times, np.tanh(0.8) / 0.8).pvalue > 1e-3
