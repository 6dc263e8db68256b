"""The paper's method as printed, against Monte Carlo and Kalman's filter."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import memjax as mj
from tests.filtering.cases import TS, Written, ball, distance, kalman, prior, sensor, track

PAPER_BOX, BOX = ([0.0, -6.0], [3.0, 6.0]), ([0.0, -8.0], [3.0, 8.0])
POWERS = [(a, b) for a in range(5) for b in range(5 - a) if a + b]


def printed(system, sensor=None, *, order=4, box=BOX, **options):
    return mj.MomentFilter(system, sensor, method="moment_ode", order=order, sheets=1, box=box, **options)


@functools.cache
def monte_carlo(restitution, drag, height, count=100_000, dt=0.01):
    """Give the ball's moments at the times `TS`, by parabolic flights between kicks of the diffusion, in NumPy."""
    rng, moments = np.random.default_rng(0), []
    x, v = rng.normal([height, 0], [0.2, 0.5], (count, 2)).T
    for _ in TS:
        for _ in range(round(TS[0] / dt)):
            v = v + 0.5 * np.sqrt(dt / 2) * rng.standard_normal(count)
            a = -9.81 - drag * (v - 9.81 * dt / 2)
            x, v = x + v * dt + a * dt**2 / 2, v + a * dt
            hit = np.flatnonzero(x < 0)
            impact = np.sqrt(np.maximum(v[hit] ** 2 - 2 * a[hit] * x[hit], 0))
            late, up = (v[hit] + impact) / a[hit], restitution * impact
            pull = -9.81 - drag * up
            x[hit], v[hit] = np.maximum(up * late + pull * late**2 / 2, 0), np.maximum(up + pull * late, -up)
            v = v + 0.5 * np.sqrt(dt / 2) * rng.standard_normal(count)
        table = np.vander(x, 5, increasing=True).T @ np.vander(v, 5, increasing=True) / count
        moments.append([table[powers] for powers in POWERS])
    return np.array(moments)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["moment_ode", "grid"])
@pytest.mark.parametrize(("restitution", "drag", "height"), [(0.9, 0.1, 1.5), (0.75, 0.3, 1.4)])
def test_the_papers_configuration_propagates_like_monte_carlo(optimised, method, restitution, drag, height):
    flt = mj.MomentFilter(ball(restitution=restitution, drag=drag), method=method, order=4, sheets=1, box=PAPER_BOX)
    result, exact = flt.propagate(prior((height, 0.0)), TS, t0=0.0), monte_carlo(restitution, drag, height)
    errors = np.linalg.norm(np.stack([result.moment(p) for p in POWERS], 1) - exact, axis=0)
    errors /= np.linalg.norm(exact, axis=0)
    assert result.ok and result.method == method
    assert errors.max() < 0.06 and np.median(errors) < 0.015


def test_a_solver_of_the_user_takes_the_steps_that_it_is_given():
    """Euler's method shrinks the mean of a leak by `1 - step` at each step."""
    leak = Written(lambda: [mj.Mode(lambda t, x, u: -x, lambda t, x, u: jnp.full(1, 0.3))])
    options = {"ode_solver": diffrax.Euler(), "stepsize_controller": diffrax.ConstantStepSize()}
    for count in (5, 20):
        flt = printed(leak, order=3, box=([-2.0], [3.0]), max_step=1 / count, **options)
        result = flt.propagate(prior([1.0], [0.2]), np.ones(1), t0=0.0)
        assert result.ok and result.substeps[0] == count
        assert result.mean[0, 0] == pytest.approx((1 - 1 / count) ** count, rel=1e-3)


def test_what_the_method_does_not_cover_is_refused():
    for options, message in [
        ({"order": 7}, "takes 2 to 6"),
        ({"box": None}, "needs a `box"),
        ({"box": ([0] * 4, [1] * 4)}, "up to 3 states"),
        ({"ode_solver": diffrax.Kvaerno3()}, "pass an explicit solver"),
        ({"ode_solver": diffrax.Euler()}, "no error estimate"),
        ({"stepsize_controller": diffrax.ConstantStepSize()}, "as `max_step`"),
        ({"stepsize_controller": diffrax.StepTo(jnp.arange(2.0))}, "fit one interval only"),
    ]:
        with pytest.raises(ValueError, match=message):
            printed(ball(), **options)
    with pytest.raises(TypeError, match="explicit diffrax solver"):
        printed(ball(), ode_solver="rk4")
    with pytest.raises(ValueError, match="pass `sheets=1`"):
        mj.MomentFilter(ball(), method="moment_ode", box=BOX)
    with pytest.raises(ValueError, match="is diffusive"):
        printed(mj.Thermostat(), box=([15], [25]))
    with pytest.raises(ValueError, match='need `method="moment_ode"`'):
        mj.MomentFilter(ball(), ode_solver=diffrax.Tsit5())


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", [diffrax.Dopri5(), diffrax.HalfSolver(diffrax.Heun())], ids=["dopri", "half"])
def test_with_three_states_and_no_guard_it_is_kalmans_filter(optimised, solver):
    slope, noise = np.array([[-0.5, 1, 0], [-1, -0.5, 0.3], [0, 0, -1]]), np.diag([0.1, 0.2, 0.3])
    system = Written(lambda: [mj.Mode(lambda t, x, u: slope @ x, lambda t, x, u: jnp.sqrt(noise))])
    start, ts, ys = prior([0.5, 0, 0], [0.4] * 3), TS[:3], np.array([0.6, np.nan, 0.3])
    controller = diffrax.PIDController(rtol=1e-5, atol=1e-5, pcoeff=0.3, icoeff=0.4)
    options = {"box": ([-3.0] * 3, [3.0] * 3), "ode_solver": solver, "stepsize_controller": controller}
    result = printed(system, sensor(0.5), order=2, **options).run(start, ts, ys, t0=0.0)
    mean, cov, total, *_ = kalman(slope, np.zeros(3), noise, start, ts, ys, np.eye(1, 3), [0.25] * 3)
    assert result.ok and result.log_likelihood == pytest.approx(total, abs=1e-3)
    np.testing.assert_allclose(result.mean, mean, atol=1e-3)
    np.testing.assert_allclose(result.cov, cov, atol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("order", [2, 3, 5, 6])
def test_every_order_filters_through_an_impact(optimised, order):
    ts, ys = TS[:10], track().ys[:10]
    result = printed(ball(), sensor(), order=order).run(prior(), ts, ys, t0=0.0)
    reference = mj.MomentFilter(ball(), sensor()).run(prior(), ts, ys, t0=0.0)
    assert result.ok and distance(result, reference) < (0.3 if order > 3 else 1)
    assert (np.abs(result.belief[-1].map() - result.mean[-1]) < result.std[-1]).all()


@pytest.mark.exhaustive
def test_it_works_in_float32(optimised):
    with jax.enable_x64(False):
        result = printed(ball()).propagate(prior(), TS, t0=0.0)
        mean = np.asarray(result.mean)
        assert result.ok and mean.dtype == np.float32
    exact = monte_carlo(0.8, 0.1, 1.5)[:, [POWERS.index((1, 0)), POWERS.index((0, 1))]]
    assert (np.linalg.norm(mean - exact, axis=0) < 0.06 * np.linalg.norm(exact, axis=0)).all()


@pytest.mark.exhaustive
def test_fit_learns_the_balls_parameters_through_it(optimised):
    truth = {"restitution": 0.8, "drag": 0.3, "diffusion": 0.5}
    guess = printed(ball(restitution=0.7, drag=0.5, diffusion=0.8), sensor(), nodes=48)
    fit = mj.fit(guess, prior(), TS[:20], track(ball(**truth)).ys[:20], t0=0.0, free=list(truth))
    assert fit.converged and fit.stderr["restitution"] < 0.1
    for name, value in truth.items():
        assert abs(fit.values[name] - value) < 3 * fit.stderr[name]
