"""Each kind of flow, guard, reset and jump, against a closed form or Monte Carlo."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Written, approx, constant, distance, flagged, prior, sensor
from scipy import integrate, special, stats

import memjax as mj
from benchmarks.peers.generic import particle_filter, particle_smoother
from benchmarks.scenarios import SCENARIOS


def assert_follows_monte_carlo(system, start, ts, *, us=None, tolerance=0.08, **options):
    """Compare means in deviations, and deviations by their ratio. 8,000 paths are good to 0.03."""
    result = mj.MomentFilter(system, **options).propagate(start, ts, t0=0.0, us=us)
    paths = mj.simulate(system, None, start, ts, key=jax.random.key(0), t0=0.0, us=us, runs=8000)
    assert result.ok, mj.Status(int(np.bitwise_or.reduce(result.status)))
    spread = np.sqrt(np.mean(np.var(paths.states, 0), 0))
    for gap in (result.mean - paths.states.mean(0), result.std - paths.states.std(0)):
        np.testing.assert_array_less(np.sqrt(np.mean(gap**2, 0)) / spread, tolerance)
    modes = np.mean(np.asarray(paths.modes)[..., None] == np.arange(len(system.modes())), 0)
    np.testing.assert_allclose(result.mode_probabilities, modes, atol=tolerance / 2)
    if not flagged(result, mj.Status.AT_REST).any():
        assert result.jumps.sum() == approx(paths.jumps.sum(1).mean(), rel=tolerance, abs=0.01)
    return result


class Absorbed(mj.AbstractSystem):
    """Brownian motion with drift, which stops for good at zero."""

    speed: float
    noise: float

    def modes(self):
        stop = mj.Jump(mj.Plane([1], diffusive=True), to=1)
        return [mj.Mode(constant(-self.speed), constant(self.noise), [stop]), mj.Mode(constant(0))]


@pytest.mark.parametrize(("speed", "noise"), [(1.0, 0.5), (0.0, 1.0), (-0.3, 1.0), (1.0, 0.05), (1.0, 0.0)])
@pytest.mark.parametrize("ts", [np.linspace(0.1, 2, 20), np.linspace(0.9, 1, 20)], ids=["even", "bunched"])
def test_first_passage_has_the_inverse_gaussian_law(speed, noise, ts):
    result = mj.MomentFilter(Absorbed(speed, noise), sheets=1).propagate(prior([1.0], [0.1]), ts, t0=0.0)
    starts, spread = (
        stats.norm(1, 0.1).ppf((np.arange(4000)[:, None] + 0.5) / 4000),
        (noise + 1e-5) * np.sqrt(ts),
    )
    mirror = 2 * speed * starts / (noise + 1e-5) ** 2 + special.log_ndtr((-starts - speed * ts) / spread)
    exact = np.mean(special.ndtr((speed * ts - starts) / spread) + np.exp(mirror), 0)
    assert result.ok
    np.testing.assert_allclose(result.mode_probabilities[:, 1], exact, atol=0.02)


@pytest.mark.exhaustive
def test_a_dual_that_is_cut_short_fails_at_order_2_and_falls_back_at_order_4():
    def passage(**options):
        flt = mj.MomentFilter(Absorbed(1.0, 0.5), sheets=1, **options)
        return flt.propagate(prior([1.0], [0.1]), np.linspace(0.1, 2, 20), t0=0.0)

    assert passage(method="grid").ok
    second, fourth = (passage(method="grid", order=order, solver=mj.Newton(max_steps=1)) for order in (2, 4))
    assert flagged(second, mj.Status.DUAL_UNSOLVED).any() and not second.ok
    assert flagged(fourth, mj.Status.LOWER_ORDER).any() and flagged(fourth, mj.Status.RIDGE).any()
    assert (fourth.adjustment[flagged(fourth, mj.Status.RIDGE)] > 0.01).all()


@pytest.mark.exhaustive
def test_at_order_4_no_sample_is_drawn_to_a_spike_in_a_thermostats_tail(optimised):
    case = SCENARIOS["thermostat"]()
    for ys in case.simulate(10).ys:
        result = mj.MomentFilter(case.system, case.sensor, order=4).run(case.prior, case.ts, ys, t0=0.0)
        exact = particle_filter(*case[:4], ys, key=jax.random.key(0), t0=0.0, particles=20_000)
        assert result.ok and distance(result, exact) < 0.1
        assert result.log_likelihood == approx(exact.log_likelihood, abs=0.7)


@pytest.mark.exhaustive
def test_a_thermostat_is_smoothed_like_a_particle_smoother(optimised):
    case = SCENARIOS["thermostat"]()
    ys = case.simulate(1).ys[0]
    smoothed = mj.MomentFilter(case.system, case.sensor).smooth(case.prior, case.ts, ys, t0=0.0)
    exact = particle_smoother(*case[:4], ys, key=jax.random.key(0), t0=0.0, particles=50_000)
    assert smoothed.ok and distance(smoothed, exact) < min(0.25, distance(smoothed.filtered, exact) / 3)
    assert np.abs(smoothed.mode_probabilities - exact.mode_probabilities).mean() < 0.03


@pytest.mark.exhaustive
def test_the_smoother_counts_each_switch_of_a_quiet_tank_once():
    def phase(drain, guard, to):
        def drift(t, x, u):
            return jnp.array([x[1] - drain * jnp.sqrt(x[0]), 0.5 - x[1]])

        return mj.Mode(drift, constant(0, 0.1), [mj.Jump(guard, to=to)])

    tank = Written(lambda: [phase(0, mj.Plane([-1, 0], -2), 1), phase(1.2, mj.Plane([1, 0], 1), 0)])
    start, ts = prior((1.3, 0.5), (0.1, 0.07)), np.arange(1, 97) / 8
    paths = mj.simulate(tank, sensor(0.05), start, ts, key=jax.random.key(1), t0=0.0, runs=40)
    counts = np.array([mj.MomentFilter(tank, sensor(0.05)).smooth(start, ts, y, t0=0.0).jumps for y in paths.ys])
    assert counts.min() >= 0 and counts.max() < 1.1
    np.testing.assert_allclose(counts.sum(1), paths.jumps.sum(1), atol=0.99)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "step", "tolerance"), [(0.4, 1.0, 0.02), (0.1, 0.05, 0.06)])
def test_a_neuron_fires_at_siegerts_rate(noise, step, tolerance):
    ts = step * np.arange(1, 401)
    result = mj.MomentFilter(mj.Neuron(diffusion=noise)).propagate(prior([0.3], [0.1]), ts, t0=0.0)
    wait = np.sqrt(np.pi) * integrate.quad(lambda z: special.erfcx(-z), -1.5 / noise, -0.5 / noise)[0]
    assert result.ok and result.jumps[200:].mean() == approx(step / wait, rel=tolerance)


def test_constant_rates_make_a_markov_chain():
    def modes():
        rates = [mj.Jump(mj.Rate(lambda t, x, u, r=r: r), to=to) for r, to in [(2.0, 1), (0.5, 0)]]
        return [mj.Mode(constant(k), jumps=[rate]) for k, rate in enumerate(rates)]

    ts, start = np.linspace(0.3, 3, 10), prior([0.0], [0.1], mode_probabilities=[0.9, 0.1])
    result = mj.MomentFilter(Written(modes), sheets=1).propagate(start, ts, t0=0.0)
    assert result.ok and result.method == "closed_form"
    np.testing.assert_allclose(result.mode_probabilities[:, 1], 0.8 - 0.7 * np.exp(-2.5 * ts), atol=5e-3)
    np.testing.assert_allclose(result.mean[:, 0], 0.8 * ts - 0.28 * (1 - np.exp(-2.5 * ts)), atol=0.015)


@pytest.mark.slow
def test_a_rate_that_depends_on_the_state_with_a_noisy_nonlinear_reset():
    def modes():
        halve = mj.Jump(mj.Rate(lambda t, x, u: x[0] ** 2), lambda t, x, u, w: jnp.tanh(x) / 2 + 0.1 * w, noise_size=1)
        return [mj.Mode(constant(1), constant(0.1), [halve])]

    assert_follows_monte_carlo(Written(modes), prior([0.5], [0.1]), np.linspace(0.4, 4, 10), sheets=4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", [{}, {"order": 4}], ids=["closed_form", "order_4"])
def test_geometric_brownian_motion_with_time_and_inputs(options):
    system = Written(lambda: [mj.Mode(lambda t, x, u: (u + jnp.cos(6 * t)) * x, lambda t, x, u: 0.2 * x)])
    ts, us = np.array([0.5, 1.0, 3.0]), np.array([0.5, -1.0, 0.2])
    result = mj.MomentFilter(system, **options).propagate(prior([2.0], [0.1]), ts, t0=0.0, us=us)
    growth = np.exp(np.cumsum(us * np.diff(ts, prepend=0)) + np.sin(6 * ts) / 6)
    assert result.ok
    np.testing.assert_allclose(result.mean[:, 0], 2 * growth, rtol=5e-3)
    np.testing.assert_allclose(result.std[:, 0], growth * np.sqrt(4.01 * np.exp(0.04 * ts) - 4), rtol=0.02)
    if options:
        third = growth**3 * (8 + 0.06) * np.exp(0.12 * ts)
        np.testing.assert_allclose(result.moment((3,)), third, rtol=0.02)


def test_an_online_step_takes_a_list_as_its_input():
    flt = mj.MomentFilter(Written(lambda: [mj.Mode(lambda t, x, u: 2 * u)]))
    step = flt.predict(flt.init(prior([1.0], [0.1]), u=[3]).belief, 0.5, u=[3])
    np.testing.assert_allclose(step.mean, [4])


@pytest.mark.slow
def test_noise_between_two_guards_leaves_by_each_as_the_gamblers_ruin_says():
    def modes():
        ends = [
            mj.Jump(mj.Plane([1], 0, diffusive=True), to=1),
            mj.Jump(mj.Plane([-1], -1, diffusive=True), to=2),
        ]
        return [mj.Mode(constant(0), constant(1), ends), mj.Mode(constant(0)), mj.Mode(constant(0))]

    result = mj.MomentFilter(Written(modes), sheets=1).propagate(prior([0.3], [0.05]), [2.0], t0=0.0)
    assert result.ok
    np.testing.assert_allclose(result.mode_probabilities[0], [0, 0.7, 0.3], atol=0.02)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["auto", "grid"])
def test_a_moving_floor_and_a_ceiling_that_leads_to_another_mode(method):
    def modes():
        def bounce(t, x, u):
            return jnp.array([x[0], 0.6 * jnp.cos(3 * t) * 1.9 - 0.9 * x[1]])

        floor = mj.Jump(mj.Plane([1, 0], lambda t, u: 0.2 * jnp.sin(3 * t)), bounce)
        ceiling = mj.Jump(mj.Plane([-1, 0], -1.5), lambda t, x, u, w: jnp.array([x[0], 0.1 * w[0]]), to=1, noise_size=1)
        flight = mj.Mode(lambda t, x, u: jnp.array([x[1], -9.81]), constant(0, 0.2), [floor, ceiling])
        return [flight, mj.Mode(lambda t, x, u: jnp.array([x[1], -x[1]]))]

    start = prior((1.0, -4.0), (0.05, 0.4))
    result = assert_follows_monte_carlo(Written(modes), start, np.linspace(0.1, 1, 10), method=method)
    assert result.mode_probabilities[-1, 1] > 0.1


@pytest.mark.slow
def test_a_curved_guard():
    def modes():
        circle = mj.Surface(lambda t, x, u: 1 - x @ x)
        return [mj.Mode(constant(1, 0.5), jumps=[mj.Jump(circle, lambda t, x, u: -0.5 * x)])]

    assert_follows_monte_carlo(Written(modes), prior((0.0, 0.2), (0.1, 0.1)), np.linspace(0.2, 2.4, 10))


class Disc(mj.AbstractSystem):
    """Brownian motion in a plane, which stops for good on a circle."""

    radius: float

    def modes(self):
        rim = mj.Jump(mj.Surface(lambda t, x, u: self.radius**2 - x @ x, diffusive=True), to=1)
        return [mj.Mode(constant(0, 0), lambda t, x, u: jnp.eye(2) / 2, [rim]), mj.Mode(constant(0, 0))]


@pytest.mark.exhaustive
def test_noise_crosses_a_curved_guard_and_one_that_surrounds_the_belief_is_right_or_flagged():
    ts = np.array([0.5, 1, 2, 4])
    assert_follows_monte_carlo(Disc(3.0), prior((2.7, 0.0), (0.05, 0.05)), ts, sheets=1)
    for x in (0.0, 0.7):
        result = mj.MomentFilter(Disc(1.0), sheets=1, parts=32).propagate(prior((x, 0.0), (0.05, 0.05)), ts, t0=0.0)
        roots = special.jn_zeros(0, 20)[:, None]
        inside = np.sum(2 * special.j0(roots * x) / (roots * special.j1(roots)) * np.exp(-(roots**2) * ts / 8), 0)
        doubted = not result.ok or flagged(result, mj.Status.COARSE).any()
        assert doubted or np.allclose(result.mode_probabilities[:, 0], inside, atol=0.03)


@pytest.mark.exhaustive
def test_a_ball_that_rests_in_a_plane_rolls_on():
    system = mj.PlanarBall(restitution=0.4, drag=0.3, diffusion=0.2)
    start = prior((0, 0.5, 2, 0), (0.1, 0.05, 0.1, 0.1))
    assert_follows_monte_carlo(system, start, np.linspace(0.3, 3, 10))


@pytest.mark.exhaustive
def test_the_grid_agrees_with_the_closed_form_in_four_states(optimised):
    case = SCENARIOS["plane"]()
    ys = case.simulate(1).ys[0]
    fast, grid = (
        mj.MomentFilter(case.system, case.sensor, method=m).run(case.prior, case.ts, ys, t0=0.0)
        for m in ("auto", "grid")
    )
    assert grid.ok and distance(fast, grid) < 0.05


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "guard", "reset"),
    [
        ("rough", "floor", "impact_noise"),
        ("thermostat", "low", "high"),
        ("neuron", "threshold", "reset"),
        ("pendulum", "wall", "restitution"),
        ("plane", "floor", "friction"),
    ],
)
def test_built_in_systems_follow_a_particle_filter_and_their_gradients_agree_with_differences(
    name, guard, reset, optimised
):
    case = SCENARIOS[name]()
    ys = case.simulate(1).ys[0]

    def where(system):
        return getattr(system, guard), getattr(system, reset)

    def log_likelihood(theta):
        result = mj.MomentFilter(eqx.tree_at(where, case.system, tuple(theta)), case.sensor).run(
            case.prior, case.ts, ys, t0=0.0
        )
        return result.log_likelihood, result

    function = jax.jit(
        lambda theta, direction: jax.jvp(log_likelihood, (theta,), (direction,), has_aux=True),
        compiler_options={"xla_backend_optimization_level": 0},
    )
    theta = jnp.stack(where(case.system))
    for e in jnp.eye(2):
        _, slope, result = function(theta, e)
        difference = (function(theta + 1e-5 * e, e)[0] - function(theta - 1e-5 * e, e)[0]) / 2e-5
        assert slope == approx(difference, rel=0.02, abs=0.02)
    exact = particle_filter(*case[:4], ys, key=jax.random.key(0), t0=0.0, particles=20_000)
    assert result.ok and distance(result, exact) < 0.2


@pytest.mark.slow
def test_a_sliver_that_grazes_a_guard_keeps_a_positive_covariance():
    def phase(stiffness, jump):
        def drift(t, x, u):
            return jnp.array([x[1], stiffness * (0.5 - x[0] - x[1] / 400) - 9.81])

        return mj.Mode(drift, lambda t, x, u: jnp.array([0.0, 0.2]), [jump])

    hopper = Written(
        lambda: [
            phase(0, mj.Jump(mj.Plane([1, 0], 0.5), to=1)),
            phase(200, mj.Jump(mj.Plane([-1, 0], -0.5), to=0)),
        ]
    )
    result = mj.MomentFilter(hopper).propagate(prior((1.0, 0.0), (0.05, 0.2)), np.arange(1, 51) / 25, t0=0.0)
    # The leg only loses energy, so the hopper stays below where it began.
    assert result.ok and result.mean[:, 0].max() < 1 and result.std[:, 0].max() < 0.5
