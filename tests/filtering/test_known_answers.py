"""Small models with known answers, for features of time, corners, thresholds, sensors and the smoother."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ball, constant, flagged, kalman, prior, sensor, system
from scipy import stats

import memjax as mj

SECONDS, TENTHS = np.arange(1.0, 6), np.arange(40) / 10
ORIGIN = mj.Gaussian([0.0], [[1e-4]])


COASTING = system(mj.Mode(lambda t, x, u: jnp.array([x[1], 0.0]), constant(0, 0)))


def check(result, value, right, tolerance):
    assert np.all(result.ok)
    np.testing.assert_allclose(value, right, atol=tolerance, rtol=0)


def test_pulses_and_fast_forcing_between_samples_are_followed():
    def drift(t, x, u):
        return -0.1 * x + jnp.where((t > u[0]) & (t < u[0] + u[1]), 1 / u[1], 0.0) + u[2] * jnp.cos(100 * jnp.pi * t)

    flt = mj.MomentFilter(system(mj.Mode(drift, constant(0.01))))
    for start, width, forcing in (2.05, 0.3, 0), (2.45, 0.06, 0), (2.0, 1.0, 0), (2.3, 0.2, 1):
        result = flt.propagate(ORIGIN, SECONDS, t0=0.0, us=np.tile([start, width, forcing], (5, 1)))
        check(result, result.mean[-1, 0], np.exp(0.1 * (start - 5)) * np.expm1(0.1 * width) / (0.1 * width), 0.01)


def test_a_guard_that_passes_and_returns_is_seen():
    plane = mj.Plane([1.0], lambda t, u: 2 * jnp.exp(-(((t - 0.3) / 0.1) ** 2)))
    flt = mj.MomentFilter(system(mj.Mode(constant(0), None, [mj.Jump(plane, to=1)]), mj.Mode(constant(0))))
    result = flt.propagate(mj.Gaussian([1.0], [[0.0025]]), np.ones(1), t0=0.0)
    check(result, result.mode_probabilities[-1, 1], 1, 0.01)


def test_doses_at_known_times_and_their_gradient():
    def last(times):
        mode = mj.Mode(lambda t, x, u: -0.1 * x, constant(0.01), [mj.Jump(mj.At(times), lambda t, x, u: x + 1)])
        result = mj.MomentFilter(system(mode)).propagate(ORIGIN, SECONDS, t0=0.0)
        return result.mean[-1, 0], result

    times = np.array([1.5, 1.7, 3.0])
    shares = np.exp(-0.1 * (SECONDS[:, None] - times[None])) * (SECONDS[:, None] >= times[None])
    slopes, result = jax.grad(last, has_aux=True)(times)
    check(result, result.mean[:, 0], shares.sum(1), 1e-3)
    check(result, slopes[:2], 0.1 * shares[-1, :2], 1e-3)


def test_a_stiff_linear_flow_takes_few_substeps_far_from_its_guard():
    slope, ts, ys = np.array([[-1e4, 1e4], [0, -0.01]]), np.array([1.0, 2, 300]), np.array([0.9, 1.1, 0.3])
    mode = mj.Mode(lambda t, x, u: slope @ x, constant(0, 0.1), [mj.Jump(mj.Plane([1, 0], -50.0), to=1)])
    result = mj.MomentFilter(system(mode, mj.Mode(constant(0, 0))), sensor()).run(prior((0, 1)), ts, ys, t0=0.0)
    # The fast state follows the slow one to a millionth.
    slow = kalman(slope[1:, 1:], np.zeros(1), np.eye(1) / 100, prior([1], [0.5]), ts, ys, np.eye(1), [0.01] * 3)
    check(result, [*result.mean[:, 1], result.log_likelihood], [*slow[0][:, 0], slow[2]], 1e-3)
    assert result.substeps.max() <= 3


@pytest.mark.slow
def test_two_balls_that_land_together_each_move_as_alone():
    jumps = [mj.Jump(mj.Plane(np.eye(4)[i]), lambda t, x, u, i=i: x.at[i + 1].multiply(-0.8)) for i in (0, 2)]
    flt = mj.MomentFilter(system(mj.Mode(lambda t, x, u: jnp.array([x[1], -9.81, x[3], -9.81]), None, jumps)))
    result = flt.propagate(mj.Gaussian([1.0, 0, 1, 0], 1e-4 * np.eye(4)), np.array([0.1, 0.3, 0.5, 0.7, 1]), t0=0.0)
    check(result, result.mean[-1, 1::2], 1.8 * np.sqrt(2 * 9.81) - 9.81, 0.02)
    check(result, result.jumps.sum(), 2, 0.05)


@pytest.mark.parametrize("restitution", [0.0, 1e-3, 0.05])
def test_a_dead_landing_comes_to_rest_in_few_substeps(restitution):
    flt = mj.MomentFilter(ball(restitution=restitution, diffusion=0.0))
    result = flt.propagate(prior((1, 0), (0.02, 0.02)), np.array([0.1, 0.3, 0.6, 0.7, 1.0]), t0=0.0)
    check(result, result.mean[2:], 0, 1e-2)
    assert result.substeps.max() <= 10


def test_noise_whose_size_depends_on_the_state():
    volatile = mj.Sensor(lambda y, x: y * jnp.exp(-x[0] / 2), mj.Noise.gaussian(1.0))
    flt, (x, width) = mj.MomentFilter(system(mj.Mode(constant(0))), volatile), np.linspace(-8, 8, 4001, retstep=True)
    for y in 0.1, 1.0, 3.0:
        result = flt.run(mj.Gaussian([0.0], [[1.0]]), [0.0], [y])
        mass = stats.norm.pdf(x) * stats.norm.pdf(y, 0, np.exp(x / 2)) * width
        check(result, [result.mean[0, 0], result.log_likelihood], [mass @ x / mass.sum(), np.log(mass.sum())], 0.05)


def test_a_residual_that_asks_for_the_time_and_the_input_does_regression():
    design = np.c_[TENTHS, np.cos(3 * TENTHS)]
    ys = design @ [0.5, -1] + 0.1 * np.random.default_rng(0).normal(size=40)
    moving = mj.Sensor(lambda y, x, *, t, u: y - t * x[0] - u * x[1], mj.Noise.gaussian(0.1))
    result = mj.MomentFilter(system(mj.Mode(constant(0, 0))), moving).run(
        prior((0, 0), (1, 1)), TENTHS, ys, us=design[:, 1]
    )
    check(result, result.mean[-1], np.linalg.solve(design.T @ design + 0.01 * np.eye(2), design.T @ ys), 1e-5)


def test_a_residual_that_asks_for_the_mode_is_the_forward_algorithm():
    modes = [mj.Mode(constant(0), None, [mj.Jump(mj.Rate(lambda t, x, u: 1.0), to=to)]) for to in (1, 0)]
    ys = (TENTHS % 2 > 1) + 0.5 * np.random.default_rng(0).normal(size=40)
    switched = mj.Sensor(lambda y, x, *, mode: y - mode, mj.Noise.gaussian(0.5))
    result = mj.MomentFilter(system(*modes), switched).run(ORIGIN, TENTHS + 0.1, ys, t0=0.0)
    odds, total, leave = np.array([1.0, 0]), 0.0, -np.expm1(-0.2) / 2
    for y in ys:
        odds = ((1 - leave) * odds + leave * odds[::-1]) * stats.norm.pdf(y, [0, 1], 0.5)
        odds, total = odds / odds.sum(), total + np.log(odds.sum())
    check(result, [result.log_likelihood, 10 * result.mode_probabilities[-1, 1]], [total, 10 * odds[1]], 0.1)


def test_a_stuck_channel_does_not_take_the_good_one_with_it():
    ys = np.c_[2 * TENTHS, np.full(40, 2.0)]
    ys[20:30, 1] = 50.0
    flt = mj.MomentFilter(COASTING, mj.Sensor(lambda y, x: y - x, mj.Noise.gaussian([0.05, 0.1])))
    result = flt.run(prior((0, 2), (1, 1)), TENTHS, ys)
    check(result, result.mean[:, 0], 2 * TENTHS, 0.2)
    assert flagged(result, mj.Status.OUTLIER)[20:30].all()


def test_ranges_from_a_wide_prior_converge_even_on_a_beacon():
    beacons, k, ys = np.array([[0.0, 0], [10, 0], [0, 10]]), np.arange(30), np.full((30, 3), np.nan)
    ys[k, k % 3] = np.hypot(*(beacons - [3, 4]).T)[k % 3]
    ranges = mj.Sensor(lambda y, x: y - jnp.linalg.norm(x[None] - beacons, axis=1), mj.Noise.gaussian([0.1] * 3))
    flt = mj.MomentFilter(system(mj.Mode(constant(0, 0))), ranges)
    for mean in (1, 1), (0, 0):
        result = flt.run(prior(mean, (30, 30)), 1.0 * k, ys)
        assert result.ok
        np.testing.assert_allclose(result.mean[-1], [3, 4], atol=0.2)


@pytest.mark.parametrize("variance", [1e2, 1e8])
def test_a_line_is_smoothed_like_least_squares_from_any_prior(variance):
    ys, design = 1 + 0.5 * TENTHS + 0.1 * np.random.default_rng(0).normal(size=40), np.c_[np.ones(40), TENTHS]
    smoothed = mj.MomentFilter(COASTING, sensor()).smooth(mj.Gaussian([0.0, 0], variance * np.eye(2)), TENTHS, ys)
    cov = np.linalg.inv(design.T @ design / 0.01 + np.eye(2) / variance)
    check(smoothed, smoothed.mean[0], cov @ design.T @ ys / 0.01, 1e-3)
    np.testing.assert_allclose(smoothed.cov[0], cov, rtol=0.02)


@pytest.mark.slow
def test_drawn_paths_have_the_smoothers_moments_and_the_true_jump_times():
    ts, start = TENTHS[1:16], prior()
    truth = mj.simulate(ball(), sensor(0.03), start, ts, key=jax.random.key(1), t0=0.0, max_jumps=4)
    smoothed = mj.MomentFilter(ball(), sensor(0.03)).smooth(start, ts, truth.ys, t0=0.0)
    paths = smoothed.sample(jax.random.key(0), runs=2000, max_jumps=4)
    check(paths, (paths.states.mean(0) - smoothed.mean) / smoothed.std, 0, 0.15)
    np.testing.assert_allclose(paths.states.std(0) / smoothed.std, 1, atol=0.2)
    np.testing.assert_allclose(smoothed.belief.mean, smoothed.mean)
    np.testing.assert_allclose(paths.jump_times[:, 0].mean(), truth.jump_times[0], atol=0.015)


@pytest.mark.slow
def test_too_few_parts_are_coarse_and_more_are_closer_to_monte_carlo():
    spike = mj.Jump(mj.Plane([-1], -10.0, diffusive=True), lambda t, x, u: 0 * x - 1)
    neuron, ts = system(mj.Mode(lambda t, x, u: x**2 + 0.5, constant(0.5), [spike])), np.arange(1, 13) / 4
    start = mj.Gaussian([-0.5], [[0.04]])
    truth = mj.simulate(neuron, None, start, ts, key=jax.random.key(0), t0=0.0, runs=20_000).states
    few, many = (mj.MomentFilter(neuron, parts=parts).propagate(start, ts, t0=0.0) for parts in (2, None))
    errors = [np.abs((result.mean - truth.mean(0)) / truth.std(0)).max() for result in (few, many)]
    assert errors[1] < 0.1 < errors[0]
    assert flagged(few, mj.Status.COARSE).any() and many.coarseness.max() < few.coarseness.max() / 2


@pytest.mark.slow
def test_the_gradient_through_a_corner_agrees_with_the_closed_form():
    def speed(restitution):
        sides = [
            mj.Jump(mj.Plane(np.eye(4)[i]), lambda t, x, u, i=i: x.at[i + 2].multiply(-restitution)) for i in (0, 1)
        ]
        table = system(mj.Mode(lambda t, x, u: jnp.array([x[2], x[3], 0, 0]), None, sides))
        start = prior((1, 1, -2, -2), (0.05, 0.05, 0.1, 0.1))
        return mj.MomentFilter(table).propagate(start, [1.0], t0=0.0).mean[0, 2:].sum()

    np.testing.assert_allclose(jax.value_and_grad(speed)(0.9), [3.6, 4], rtol=0.02)


@pytest.mark.slow
def test_mass_that_leaves_a_curved_guard_does_not_strike_it_again():
    """A spinning rod just after an impact. Its height and its angle go together, so it lies along the guard."""
    guard = mj.Surface(lambda t, x, u: x[0] - 0.25 * jnp.sin(x[1]))
    strike = mj.Jump(guard, lambda t, x, u: x.at[2].multiply(-1))
    rod = system(mj.Mode(lambda t, x, u: jnp.array([x[2], x[3], -9.81, 0]), None, [strike]))
    lean = np.array([0.008, 0.08, 0.45, 6.0])
    start = mj.Gaussian([0.29, 1.25, 2.2, -9.3], np.outer(lean, lean) + np.diag([0.012, 0.1, 0.2, 1.0]) ** 2)
    result = mj.MomentFilter(rod).propagate(start, [0.03], t0=0.0)
    truth = mj.simulate(rod, None, start, [0.03], key=jax.random.key(0), t0=0.0, runs=4000)
    check(result, result.jumps[0], truth.jumps.mean(), 0.01)
    assert result.substeps[0] <= 4


@pytest.mark.slow
def test_the_gradient_at_a_guard_whose_condition_holds_is_that_of_a_plain_one():
    def place(restitution):
        wall = mj.Jump(mj.Plane([1, 0]), lambda t, x, u: x.at[1].multiply(-restitution), when=lambda t, x, u: -x[1])
        table = system(mj.Mode(lambda t, x, u: jnp.array([x[1], 0]), None, [wall]))
        return mj.MomentFilter(table, parts=4).propagate(prior((1, -2), (0.05, 0.1)), [1.0], t0=0.0).mean[0, 0]

    np.testing.assert_allclose(jax.jvp(place, (0.9,), (1.0,)), [0.9, 1], rtol=0.02)


def test_parts_are_split_along_what_sets_the_time_of_a_curved_reset():
    """A wheel's phase is known, but not its height. Only the impact's time spreads the kick, a sine of the phase."""
    strike = mj.Jump(mj.Plane([1, 0, 0], 0.0), lambda t, x, u: x.at[2].add(jnp.sin(x[1])), to=1)
    wheel = system(
        mj.Mode(lambda t, x, u: jnp.array([-1.0, 10.0, 0.0]), None, [strike]), mj.Mode(lambda t, x, u: 0 * x)
    )
    start = mj.Gaussian([1.5, 0, 0], np.diag([0.15, 0.01, 0.01]) ** 2)
    result = mj.MomentFilter(wheel, sheets=1, parts=32).propagate(start, [1.0, 3.0], t0=0.0)
    mean, square = np.sin(15) * np.exp(-(1.5**2) / 2), (1 - np.cos(30) * np.exp(-2 * 1.5**2)) / 2
    np.testing.assert_allclose([result.mean[-1, 2], result.std[-1, 2]], [mean, np.sqrt(square - mean**2)], atol=0.05)
