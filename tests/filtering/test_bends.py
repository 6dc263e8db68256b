"""Models with a kink, a step or an odd bend, which derivatives at the mean cannot see."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import approx, constant, flagged, prior, sensor, system
from scipy import linalg, stats

import memjax as mj

STEPS = np.arange(1, 21) / 20


class Line(mj.AbstractSystem):
    """One state, whose drift is a dead zone, a double well or a valve."""

    shares: jax.Array = mj.parameter()
    noise: jax.Array = mj.parameter()

    def modes(self):
        def drift(t, x, u):
            terms = [-5 * (x - jnp.clip(x, -1, 1)), x - x**3, jnp.where(x < 1.3, 1.0, 0)]
            return self.shares @ jnp.stack(terms)

        return [mj.Mode(drift, lambda t, x, u: self.noise + 0 * x)]


class Block(mj.AbstractSystem):
    """A mass on a spring, pushed against the sign of its speed plus some of its place."""

    numbers: jax.Array = mj.parameter()

    def modes(self):
        spring, push, lead, noise = self.numbers

        def drift(t, x, u):
            return jnp.array([x[1], -spring * x[0] - push * jnp.sign(x[1] + lead * x[0])])

        return [mj.Mode(drift, lambda t, x, u: jnp.array([0, noise]))]


def ends_at(result, mean, std, tolerance):
    assert result.ok
    np.testing.assert_allclose([result.mean[-1, 0], result.std[-1, 0]], [mean, std], atol=tolerance)


@pytest.mark.parametrize(
    ("shares", "potential"),
    [([1, 0, 0], lambda x: 2.5 * (x - np.clip(x, -1, 1)) ** 2), ([0, 1, 0], lambda x: x**4 / 4 - x**2 / 2)],
    ids=["dead zone", "double well"],
)
def test_a_bent_drift_reaches_boltzmanns_law(shares, potential):
    x = np.linspace(-6, 6, 6001)
    std = np.sqrt(np.cov(x, aweights=np.exp(-2 * potential(x) / 0.7**2), ddof=0))
    result = mj.MomentFilter(Line(shares, 0.7)).propagate(prior([0.0], [0.1]), 15 * STEPS, t0=0.0)
    ends_at(result, 0, std, 0.03 * std)


def test_a_trial_step_that_overflows_is_refused():
    decay = system(mj.Mode(lambda t, x, u: -jnp.sinh(x)))
    result = mj.MomentFilter(decay, parts=2).propagate(prior([10], [0.01]), [1.0], t0=0.0)
    assert result.ok and result.mean[0, 0] == approx(2 * np.arctanh(np.tanh(5) / np.e), abs=1e-3)


def test_a_tank_stops_filling_at_its_valve():
    ends_at(mj.MomentFilter(Line([0, 0, 1], 0.001)).propagate(prior([0.0], [0.01]), 20 * STEPS, t0=0.0), 1.3, 0, 0.03)


def test_each_half_swing_loses_twice_the_dry_friction():
    result = mj.MomentFilter(Block([1, 0.1, 0, 0.001])).propagate(
        prior((1, 0), (0.01, 0.01)), 3 * np.pi * STEPS, t0=0.0
    )
    ends_at(result, -0.4, 0.01, 0.02)


def test_a_relay_slides_as_eulers_paths_do():
    rng = np.random.default_rng(0)
    x, v = rng.normal([[1], [0]], 0.05, (2, 2000))
    for _ in range(4000):
        x, v = x + 5e-4 * v, v - 5e-4 * np.sign(x + v) + 0.05 * 5e-4**0.5 * rng.normal(size=2000)
    result = mj.MomentFilter(Block([0, 1, 1, 0.05])).propagate(prior((1, 0), (0.05, 0.05)), 2 * STEPS, t0=0.0)
    ends_at(result, x.mean(), x.std(), x.std() / 2)


def test_a_robot_whose_heading_drifts_spreads_along_its_first_heading():
    robot = system(mj.Mode(lambda t, x, u: jnp.array([jnp.cos(x[1]), 0]), constant(0, 0.5)))
    result = mj.MomentFilter(robot).propagate(prior((0, 0), (1e-3, 1e-3)), 20 * STEPS, t0=0.0)
    headings = np.cumsum(np.random.default_rng(0).normal(0, 0.5 * 0.02**0.5, (1000, 4000)), 0)
    places = 0.02 * np.cos(headings).sum(0)
    ends_at(result, places.mean(), places.std(), 0.1 * places.std())


def test_a_narrow_hazard_on_the_path_is_not_stepped_over():
    rate = mj.Rate(lambda t, x, u: jax.scipy.stats.norm.pdf(x[0], u, 0.05))
    flt = mj.MomentFilter(system(mj.Mode(constant(1), None, [mj.Jump(rate, to=1)]), mj.Mode(constant(0))))
    for centre in 1.25, 1.39:
        result = flt.propagate(prior([0.0], [0.01]), [1.0, 2, 3], t0=0.0, us=np.full(3, centre))
        assert result.ok and result.mode_probabilities[-1, 1] == approx(-np.expm1(-1), abs=0.02)


def test_a_reset_may_toss_a_coin():
    toss = mj.Jump(mj.At([0.5]), lambda t, x, u, z: x + jnp.where(jax.scipy.special.ndtr(z) < u, 1.0, 0), noise_size=1)
    flt = mj.MomentFilter(system(mj.Mode(constant(0), None, [toss])))
    for p in 0.05, 0.2, 0.5:
        ends_at(flt.propagate(prior([0.0], [1e-3]), [1.0], t0=0.0, us=[p]), p, np.sqrt(p * (1 - p)), 0.01)


def readings(xp, x):
    return xp.stack([xp.abs(x), xp.clip(x, -1, 1), xp.sin(x)])


STILL = mj.MomentFilter(
    system(mj.Mode(constant(0))), mj.Sensor(lambda y, x, *, u: y - u @ readings(jnp, x[0]), mj.Noise.gaussian(0.1))
)


@pytest.mark.parametrize(
    ("kind", "mean", "std", "y"), [(0, 0.3, 1, 1.2), (1, 1.5, 1, 0.4), (2, 0, 1.5, 0.64)], ids=["abs", "clip", "sine"]
)
def test_a_bent_sensor_follows_bayes_rule(kind, mean, std, y):
    x, width = np.linspace(mean - 8 * std, mean + 8 * std, 20001, retstep=True)
    joint = stats.norm.pdf(x, mean, std) * stats.norm.pdf(y, readings(np, x)[kind], 0.1) * width
    spread = np.sqrt(np.cov(x, aweights=joint, ddof=0))
    result = STILL.run(prior([mean], [std]), [0.0], [y], us=np.eye(3)[kind, None])
    ends_at(result, joint @ x / joint.sum(), spread, 0.2 * spread)
    assert result.log_likelihood == approx(np.log(joint.sum()), abs=0.25)


def test_what_float32_swallows_is_flagged_with_the_remedy():
    with jax.enable_x64(False):
        flt, ts = mj.MomentFilter(system(mj.Mode(constant(0.01)))), np.arange(1, 6) / 1000
        sound, step, belief = (prior([mean], [std]) for mean, std in ((1, 0.01), (1000, 0.01), (1000, 1e-5)))
        assert flt.propagate(sound, ts, t0=0.0).ok
        for start in step, belief:
            result = flt.propagate(start, ts, t0=0.0)
            assert not result.ok and flagged(result, mj.Status.ROUNDED).all()
        assert "jax_enable_x64" in flt.explain(step, ts, None, t0=0.0)


def test_an_affine_model_is_exact_over_many_turns_in_one_substep():
    slope = np.array([[0, 50.0], [-50, -0.2]])
    flt = mj.MomentFilter(system(mj.Mode(lambda t, x, u: slope @ x)))
    result = flt.propagate(prior((1, 0), (0.1, 0.2)), [3.0], t0=0.0)
    flow = linalg.expm(3 * slope)
    np.testing.assert_allclose(result.mean[0], flow[:, 0], atol=1e-8)
    np.testing.assert_allclose(result.cov[0], flow @ np.diag([0.01, 0.04]) @ flow.T, atol=1e-8)
    assert result.substeps[0] == 1


def test_many_parts_keep_time_and_have_the_gradient_of_their_differences():
    def place(frequency):
        spring = system(mj.Mode(lambda t, x, u: frequency * jnp.array([x[1], -x[0] - 0.05 * x[0] ** 3])))
        return mj.MomentFilter(spring, parts=64).propagate(prior((1, 0), (0.1, 0.1)), [1.0, 2.0], t0=0.0).mean[-1, 0]

    x, v = np.random.default_rng(0).normal([[1], [0]], 0.1, (2, 20_000))
    for _ in range(1000):  # leapfrog, over 20 radians
        x = x + 0.01 * v
        v = v - 0.02 * (x + 0.05 * x**3)
        x = x + 0.01 * v
    both = jax.jit(lambda frequency: jax.jvp(place, (frequency,), (1.0,)))
    value, slope = both(10.0)
    assert value == approx(x.mean(), abs=0.006)
    assert slope == approx(2 * v.mean(), rel=0.02) and slope == approx(
        (both(10.01)[0] - both(9.99)[0]) / 0.02, rel=0.02
    )


def test_a_fast_counter_has_poissons_mean():
    counter = system(mj.Mode(constant(0), None, [mj.Jump(mj.Rate(lambda t, x, u: 100.0), lambda t, x, u: x + 1)]))
    result = mj.MomentFilter(counter).propagate(prior([0.0], [0.01]), 20 * STEPS, t0=0.0)
    ends_at(result, 2000, 2000**0.5, 0.1 * 2000**0.5)
    assert result.mean[-1, 0] == approx(2000, rel=1e-4)


def test_fast_switches_are_counted_and_a_rare_brief_mode_carries_its_mean():
    def modes(on, off, making, kick):
        def mode(k, rate):
            switch = mj.Jump(mj.Rate(lambda t, x, u: rate), lambda t, x, u: x + kick, to=1 - k)
            return mj.Mode(lambda t, x, u: making * k + 0 * x, None, [switch])

        return [mode(0, on), mode(1, off)]

    @jax.jit
    def propagate(*numbers):
        return mj.MomentFilter(system(*modes(*numbers))).propagate(prior([0.0], [0.01]), 4 * STEPS, t0=0.0)

    # A third switch in one substep is missed.
    ends_at(propagate(50.0, 50.0, 0.0, 1.0), 200, 200**0.5, 0.02 * 200)
    # Bursts come at the rate 0.01, and their sizes are exponential with the mean 10.
    ends_at(propagate(0.01, 100.0, 1000.0, 0.0), 0.4, 8**0.5, 0.1 * 8**0.5)


def test_one_trace_of_a_run_calls_each_function_about_ten_times_at_most():
    calls = Counter()

    def counted(name, function):
        return lambda *point: calls.update([name]) or function(*point)

    rim = mj.Surface(counted("guard", lambda t, x, u: 4 - x[0] ** 2))
    rate = mj.Rate(counted("rate", lambda t, x, u: x[0] ** 2))
    jumps = [
        mj.Jump(
            rim, counted("reset", lambda t, x, u: x.at[1].multiply(-0.9)), when=counted("when", lambda t, x, u: x[1])
        ),
        mj.Jump(rate, counted("kick", lambda t, x, u: x / 2)),
    ]
    drift, noise = counted("drift", lambda t, x, u: jnp.array([x[1], -jnp.sin(x[0])])), counted("noise", constant(0, 1))
    flt = mj.MomentFilter(
        system(mj.Mode(drift, noise, jumps)),
        mj.Sensor(counted("sensor", lambda y, x: y - jnp.sin(x[0])), sensor().noise),
    )
    jax.eval_shape(lambda start, ys: flt.run(start, STEPS, ys, t0=0.0).mean, prior(), STEPS)
    assert len(calls) == 8 and max(calls.values()) <= 10, calls
