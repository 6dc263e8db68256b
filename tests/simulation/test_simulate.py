"""Sample paths against closed forms. Each system is compiled once, and its tests vary only values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import memjax as mj
from benchmarks.peers.generic import advance

KEY = jax.random.key(0)
RUNS = 512
TS = np.array([0.3, 0.3, 1.0, 2.0, 4.0])
SENSOR = mj.Sensor(lambda y, x: jnp.log(y) - x[1], mj.Noise.gaussian(0.1))
G = 9.81


def assert_mean(samples, expected):
    """Allow four standard errors."""
    samples = np.asarray(samples, float)
    assert np.all(np.abs(samples.mean(0) - expected) <= 4 * samples.std(0) / len(samples) ** 0.5 + 1e-9)


@jax.jit
def _throw(parameters, mean, std, ts):
    prior = mj.Gaussian(mean, jnp.diag(std**2))
    return mj.simulate(mj.PlanarBall(**parameters), SENSOR, prior, ts, key=KEY, t0=0.0, runs=RUNS)


def throw(mean=(0, 1, 2, 0), std=(1e-9,) * 4, ts=TS, **changes):
    parameters = dict(gravity=G, restitution=0.8, friction=0, drag=0, diffusion=0, floor=0) | changes
    parameters = {name: float(value) for name, value in parameters.items()}
    return jax.device_get(_throw(parameters, np.array(mean, float), np.array(std, float), ts))


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_ball_follows_its_parabolas_in_any_units(unit):
    run = throw(unit * np.array([0, 1, 2, 0]), [1e-9 * unit] * 4, gravity=G * unit, friction=0.1)
    speeds = (2 * G) ** 0.5 * 0.8 ** np.arange(1, 40)
    impacts = (2 / G) ** 0.5 + np.concatenate([[0], np.cumsum(2 * speeds / G)])
    counts = np.searchsorted(impacts, TS[2:])
    since, speed = TS[2:] - impacts[counts - 1], speeds[counts - 1]
    expected = np.stack([speed * since - G * since**2 / 2, 2 * 0.9**counts, speed - G * since], 1)
    assert run.ok.all()
    np.testing.assert_array_equal(np.cumsum(run.jumps[0])[2:], counts)
    np.testing.assert_allclose(run.states[0, 2:, 1:] / unit, expected, atol=1e-6)


@pytest.mark.parametrize("restitution", [0, 0.5])
def test_a_ball_comes_to_rest_on_the_floor_and_slides_on(restitution):
    run = throw(restitution=restitution, floor=0.3, drag=0.2)
    assert run.ok.all() and run.states[..., 1].min() >= 0.3
    sliding = [10 * (1 - np.exp(-0.8)), 0.3, 2 * np.exp(-0.8), 0]
    np.testing.assert_allclose(run.states[0, -1], sliding, atol=1e-4)


def test_noise_keeps_a_resting_ball_hopping():
    run = throw((0, 1e-4, 0, 0), ts=0.05 * np.arange(1, 6), restitution=0.7, diffusion=0.3)
    heights, speeds = run.states[:, 1:, 1], run.states[:, 1:, 3]
    assert run.ok.all() and heights.min() >= 0 and np.mean(heights > 0) > 0.97
    # In a steady state E[h v] is constant, so E[v^2] = g E[h].
    assert_mean((speeds**2 - G * heights).mean(1), 0)


def test_noise_feeds_an_elastic_ball_energy_at_the_known_rate():
    run = throw((0, 0.05, 0, 0), restitution=1, diffusion=0.5)
    assert_mean(G * run.states[..., 1] + run.states[..., 3] ** 2 / 2, G * 0.05 + 0.5**2 * TS / 2)


def test_free_flight_has_the_moments_of_the_integrated_ornstein_uhlenbeck_process():
    run = throw((0, 1, 2, 0), gravity=0, floor=-100, drag=2, diffusion=0.5)
    decay = 1 - np.exp(-2 * TS)
    x, v = run.states[..., 0] - decay, run.states[..., 2] - 2 * (1 - decay)
    assert_mean(np.stack([x, v], 1), 0)
    assert_mean(v**2, 0.25 * (1 - np.exp(-4 * TS)) / 4)
    assert_mean(x * v, 0.25 * decay**2 / 8)
    assert_mean(x**2, 0.25 / 4 * (TS - decay + (1 - np.exp(-4 * TS)) / 4))


def test_the_prior_is_cut_even_far_in_its_tail_and_the_sensor_is_inverted():
    run = throw((0, -6, 0, 0), (1, 1, 1, 1), ts=np.zeros(5))
    assert run.ok.all() and run.ys.shape == (RUNS, 5)
    assert stats.kstest(run.states[:, 0, 1], stats.truncnorm(6, np.inf, -6).cdf).pvalue > 1e-3
    assert stats.kstest((np.log(run.ys) - run.states[..., 1]).ravel(), stats.norm(0, 0.1).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("fault", "status", "cause"),
    [
        (dict(ts=TS[::-1]), "BAD_TIMES", "the times"),
        (dict(restitution=1.5), "BAD_SYSTEM", "wrong value"),
        (dict(std=(np.nan, 1, 1, 1)), "BAD_PRIOR", "the prior"),
        (dict(mean=(0, -1, 0, 0)), "BAD_PRIOR", "the prior"),
        (dict(mean=(0, 1e-8, 0, 0), std=(1e-12,) * 4, ts=np.full(5, 1.0), restitution=1), "UNRESOLVED", "hops"),
        (dict(mean=(0, 1e3, 0, 0)), "BAD_NOISE", "the sensor"),
    ],
)
def test_bad_traced_input_and_lost_hops_are_not_ok_and_say_why(fault, status, cause):
    run = throw(**fault)
    assert not run.ok.any() and (run.status[:, -1] == mj.Status[status]).all()
    assert f"{RUNS} of {RUNS} paths failed" in run.explain() and cause in run.explain()


def test_a_known_state_stays_known_even_on_a_guard():
    run = throw((0, 0.3, 2, 3), (1, 0, 0, 0), ts=np.zeros(5), floor=0.1 + 0.2)
    assert run.ok.all() and not run.status.any() and run.explain() == "No path failed."
    assert (run.states[:, 0, 1:] == np.array([0.3, 2, 3])).all()
    assert stats.kstest(run.states[:, 0, 0], stats.norm.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        (dict(runs=0), ValueError, "`runs`"),
        (dict(refine=0.5), ValueError, "`refine`"),
        (dict(max_step=0), ValueError, "`max_step`"),
        (dict(max_jumps=0), ValueError, "`max_jumps`"),
        (dict(key=0), TypeError, "`key`"),
        (dict(us=[1.0]), ValueError, "each of the 2 times"),
        (dict(us=[1.0, np.nan]), ValueError, r"`us\[1\]`"),
        (dict(sensor=0.1), TypeError, "`sensor`"),
        (dict(prior=[1, 0]), TypeError, "`prior`"),
        (dict(prior=mj.Gaussian([-9, 0], np.eye(2))), ValueError, "wholly behind"),
    ],
)
def test_bad_known_input_is_refused(options, error, cause):
    arguments = dict(sensor=None, prior=mj.Gaussian([1, 0], np.eye(2)), ts=[1, 2], key=KEY) | options
    with pytest.raises(error, match=cause):
        mj.simulate(mj.BouncingBall(), **arguments)


@jax.jit
def fire(neuron, dt):
    keys = jax.random.split(KEY, 20_000)
    return jax.vmap(lambda key: advance(neuron, key, 0.0, jnp.zeros(1), 0, dt, None))(keys)


@pytest.mark.parametrize("dt", [0.3, 2.0])
def test_spike_counts_follow_the_first_passage_law_in_float32(dt):
    with jax.enable_x64(False):
        _, _, spikes, ok = jax.device_get(fire(mj.Neuron(current=1, leak=0, diffusion=1), dt))
    # The k-th spike comes when Brownian motion with drift first reaches k.
    k = np.arange(1, 3)
    assert ok.all()
    assert_mean(spikes[:, None] >= k, stats.invgauss(1 / k, scale=k**2).cdf(dt))


def test_a_leaky_neuron_fires_at_siegerts_rate_in_float32():
    with jax.enable_x64(False):
        early, late = (jax.device_get(fire(mj.Neuron(current=1, diffusion=0.7), dt)[2]) for dt in (2.0, 4.0))
    period = np.pi**0.5 * integrate.quad(lambda w: np.exp(w**2) * 2 * stats.norm.cdf(2**0.5 * w), -1 / 0.7, 0)[0]
    assert_mean(late - early, 2 / period)


class Market(mj.AbstractSystem):
    """Geometric Brownian motion beside a clock. It switches on at the rate `u * clock` and off at 1."""

    def modes(self):
        def mode(jump):
            return mj.Mode(
                lambda t, x, u: jnp.array([jnp.cos(3 * t) * x[0], 1]),
                lambda t, x, u: jnp.array([[0.4 * x[0]], [0]]),
                [jump],
            )

        def shock(t, x, u, noise):
            return x.at[0].multiply(1 + 0.2 * noise[0])

        return [
            mode(mj.Jump(mj.Rate(lambda t, x, u: u * x[1]), shock, to=1, noise_size=1)),
            mode(mj.Jump(mj.Rate(lambda t, x, u: 1.0), to=0)),
        ]


def test_rates_inputs_noisy_resets_and_ito_noise_follow_their_moment_equations():
    prior = mj.Gaussian([1, 1], 1e-18 * np.eye(2), mode_probabilities=[0.75, 0.25])
    draw = jax.jit(lambda key: mj.simulate(Market(), None, prior, [1, 2], key=key, t0=0, us=[2, 0.3], runs=4000))
    run = jax.device_get(draw(KEY))

    def forward(t, state, u):
        (off, on), (square_off, square_on), rate = state[:2], state[2:], u * (1 + t)
        flow = np.array([square_on - rate * square_off, 1.04 * rate * square_off - square_on])
        return [on - rate * off, rate * off - on, *(flow + (2 * np.cos(3 * t) + 0.16) * state[2:])]

    assert run.ok.all() and run.ys is None
    state = [0.75, 0.25] * 2
    for k, u in enumerate([2, 0.3]):
        state = integrate.solve_ivp(forward, (k, k + 1), state, args=(u,), rtol=1e-8).y[:, -1]
        assert_mean(run.modes[:, k], state[1])
        assert_mean(run.states[:, k, 0], np.exp(np.sin(3 * (k + 1)) / 3))
        assert_mean(run.states[:, k, 0] ** 2, state[2:].sum())


class Cage(mj.AbstractSystem):
    """A pendulum between a shaking wall and a curved guard at the angle 1."""

    def modes(self):
        swing = mj.WallPendulum(frequency=3).modes()[0].drift
        wall = mj.Plane([1, 0], lambda t, u: 0.05 * jnp.sin(5 * t))
        jumps = [
            mj.Jump(wall, lambda t, x, u: jnp.array([x[0], 0.5 * jnp.cos(5 * t) - x[1]])),
            mj.Jump(mj.Surface(lambda t, x, u: 1 - x[0] ** 3), lambda t, x, u: x * jnp.array([1, -u])),
        ]
        return [mj.Mode(swing, None, jumps)]


swing = jax.jit(lambda x, u: advance(Cage(), KEY, 0.0, x, 0, 2.0, u))


def test_moving_and_curved_guards_agree_with_scipys_event_solver():
    events = [lambda t, x: x[0] - 0.05 * np.sin(5 * t), lambda t, x: 1 - x[0]]
    for event in events:
        event.terminal, event.direction = True, -1
    t, x, count = 0, [0.5, 4.0], -1
    while t < 2:
        solved = integrate.solve_ivp(
            lambda t, x: [x[1], -9 * np.sin(x[0])], (t, 2), x, events=events, rtol=1e-10, max_step=0.01
        )
        t, end, count = solved.t[-1], solved.y[:, -1], count + 1
        x = [end[0], (0.5 * np.cos(5 * t) if len(solved.t_events[0]) else 0) - end[1]]
    state, _, jumps, ok = swing(jnp.array([0.5, 4.0]), 1.0)
    assert ok and jumps == count > 4
    np.testing.assert_allclose(state, end, atol=2e-3)


@jax.jit
def faulty(speed, growth, rate, kick):
    class Faulty(mj.AbstractSystem):
        def modes(self):
            jumps = [
                mj.Jump(mj.Rate(lambda t, x, u: rate * t)),
                mj.Jump(mj.Plane([1], -1.5), lambda t, x, u: x + 1 + kick * t),
            ]
            return [mj.Mode(lambda t, x, u: speed + growth * t * jnp.sqrt(1.5 - x), None, jumps)]

    return mj.simulate(Faulty(), None, mj.Gaussian([0], [[0]]), [0.0, 1, 2], key=KEY)


@pytest.mark.parametrize(
    ("values", "status", "cause"),
    [
        ((1, 0.1, 0, 0), "NOT_FINITE", "not finite"),
        ((0, 0, -1, 0), "BAD_SYSTEM", "rate was negative"),
        ((-1, 0, 0, -1), "BAD_SYSTEM", "landed behind"),
        ((0, 0, 1e6, 0), "UNRESOLVED", "steps ran out"),
    ],
)
def test_a_path_that_fails_on_its_way_says_when_and_why(values, status, cause):
    run = faulty(*map(float, values))
    first = int(np.argmax(run.status != 0))
    assert not run.ok and first > 0 and (run.status[first:] == mj.Status[status].value).all()
    assert cause in run.explain() and f"`ts[{first}]`" in run.explain()


def test_a_path_that_jumps_without_end_is_not_ok():
    state, _, _, ok = swing(jnp.array([0.5, 4.0]), -1.0)
    assert not ok and np.isfinite(state).all()
