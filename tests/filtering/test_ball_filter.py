"""The bouncing ball through both methods, against Kalman's filter, a particle filter and each other."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import GRID_ON_REQUEST, TS, approx, ball, distance, falling, flagged, prior, sensor, track

import memjax as mj
from benchmarks.peers.generic import particle_filter, particle_smoother
from memjax.compiling import _gpu, _region

METHODS = ["auto", "grid"]


def run(ys, system=None, std=0.1, start=None, ts=TS, **options):
    return mj.MomentFilter(system or ball(), sensor(std), **options).run(start or prior(), ts, ys, t0=0.0)


@functools.cache
def reference(seed):
    key = jax.random.key(1)
    return particle_filter(ball(), sensor(), prior(), TS, track(seed=seed).ys, key=key, t0=0.0, particles=20_000)


@pytest.mark.parametrize("method", METHODS)
def test_far_from_the_guard_it_is_kalmans_filter(method):
    start, ts, ys, (mean, cov, log_likelihood, *_) = falling()
    result = run(ys, start=start, ts=ts, method=method)
    assert result.ok and result.method == {"auto": "closed_form", "grid": "grid"}[method]
    np.testing.assert_allclose(result.mean, mean, atol=1e-5)
    np.testing.assert_allclose(result.cov, cov, rtol=1e-4)
    assert result.log_likelihood == approx(log_likelihood, abs=1e-4)
    assert (flagged(result, mj.Status.MISSING) == np.isnan(ys)).all()


def test_it_follows_a_particle_filter_through_impacts(optimised):
    exact = [reference(seed) for seed in range(3)]
    for seed, particles in enumerate(exact):
        result = run(track(seed=seed).ys)
        assert result.ok and distance(result, particles) < 0.15
        assert result.log_likelihood == approx(particles.log_likelihood, abs=0.6)


@pytest.mark.exhaustive
def test_a_higher_order_is_closer_to_the_particle_filter(optimised):
    errors = {}
    for order in (2, 4, 6):
        results = [run(track(seed=seed).ys, order=order) for seed in range(3)]
        assert all(result.ok for result in results)
        errors[order] = np.mean([distance(result, reference(seed)) for seed, result in enumerate(results)])
    assert max(errors[4], errors[6]) < min(errors[2], 0.06)


@pytest.mark.parametrize(
    ("changes", "std", "parts"),
    [
        ({}, 0.1, 2),
        ({"diffusion": 0.15}, 0.004, 2),
        ({"restitution": 0.5}, 0.01, None),
        ({"quadratic_drag": 0.1, "impact_noise": 0.3}, 0.1, 2),
    ],
)
def test_the_closed_form_agrees_with_the_grid(changes, std, parts):
    """Under a poor sensor more parts are better than the grid, which has one density to a sheet."""
    ys = track(ball(**changes), std).ys
    fast, grid = (run(ys, ball(**changes), std, **options) for options in ({"parts": parts}, {"method": "grid"}))
    assert fast.ok and grid.ok and distance(fast, grid) < 0.03
    assert fast.log_likelihood == approx(grid.log_likelihood, abs=0.1)


def log_likelihood(theta, ys, method="auto"):
    system = ball(restitution=theta[0], drag=theta[1], diffusion=theta[2], floor=theta[3])
    return run(ys, system, theta[4], prior((theta[5], 0.0)), method=method).log_likelihood


THETA = jnp.array([0.8, 0.1, 0.5, 0.0, 0.1, 1.5])


@functools.cache
def differentiated(method):
    return jax.jit(jax.value_and_grad(functools.partial(log_likelihood, method=method)))


@pytest.mark.slow
@pytest.mark.parametrize("method", GRID_ON_REQUEST)
def test_the_gradient_agrees_with_differences(method):
    function = differentiated(method)
    for seed in range(3):
        ys = track(seed=seed).ys
        differences = [(function(THETA + e, ys)[0] - function(THETA - e, ys)[0]) / 2e-5 for e in 1e-5 * np.eye(6)]
        # The nodes' places and some limits on the step are left out of the gradient.
        np.testing.assert_allclose(function(THETA, ys)[1], differences, rtol=5e-3, atol=0.02)


@pytest.mark.parametrize("method", GRID_ON_REQUEST)
@pytest.mark.parametrize("theta", [(0, 0.1, 0.5), (1, 0, 0), (0.3, 0, 0), (0.3, 0.1, 0.5)])
def test_the_gradient_is_finite_at_the_edges(theta, method):
    ys = np.array(track(ball(restitution=theta[0], drag=theta[1], diffusion=theta[2])).ys)
    ys[[3, 11, 20]] = np.nan, -40.0, np.inf
    assert np.isfinite(differentiated(method)(THETA.at[:3].set(jnp.array(theta, float)), ys)[1]).all()


@pytest.mark.exhaustive
def test_forward_mode_agrees_with_reverse_mode():
    ys, direction = track().ys, jnp.arange(1.0, 7.0)
    forward = jax.jit(lambda: jax.jvp(lambda theta: log_likelihood(theta, ys), (THETA,), (direction,))[1])()
    assert forward == approx(differentiated("auto")(THETA, ys)[1] @ direction, rel=1e-8)


@pytest.mark.exhaustive
def test_a_batch_of_gradients_equals_a_loop_and_one_bad_run_spoils_no_other():
    ys = np.stack([track(seed=seed).ys for seed in range(3)])
    ys[0, [0, 7, 8]] = ys[1, 15:] = np.nan
    thetas = jnp.stack([THETA, THETA.at[0].set(0.4), THETA.at[2].set(jnp.nan)])
    batched = jax.jit(jax.vmap(jax.grad(log_likelihood)))(thetas, ys)
    np.testing.assert_allclose(batched[:2], [differentiated("auto")(thetas[k], ys[k])[1] for k in range(2)], rtol=1e-7)


@pytest.mark.exhaustive
def test_online_steps_equal_a_run():
    flt, ys = mj.MomentFilter(ball(), sensor()), track().ys
    belief, total = flt.init(prior()).belief, 0.0
    for y in ys:
        step = flt.update(flt.predict(belief, 0.1).belief, y)
        belief, total = step.belief, total + step.log_likelihood
        assert step.ok
    whole = run(ys)
    np.testing.assert_allclose([*step.mean, total, belief.time], [*whole.mean[-1], whole.log_likelihood, 3], rtol=1e-7)


def test_one_step_at_a_time_equals_a_run():
    flt, ys = mj.MomentFilter(ball(), sensor()), track().ys
    whole, total = run(ys), 0.0
    now = whole.belief[0]
    for y in ys[1:]:
        step = flt.step(now, 0.1, y)
        now, total = step.belief, total + step.log_likelihood
    np.testing.assert_allclose([*step.mean, total], [*whole.mean[-1], whole.log_likelihoods[1:].sum()], rtol=1e-7)


@pytest.mark.slow
def test_a_forecast_equals_missing_samples():
    ys = np.where(np.arange(30) < 20, track().ys, np.nan)
    whole = run(ys)
    ahead = mj.MomentFilter(ball()).forecast(whole.belief[19], TS[:10])
    np.testing.assert_allclose(ahead.mean, whole.mean[20:], atol=1e-8)
    np.testing.assert_allclose(ahead.belief.time, TS[20:])


def test_innovations_are_standard():
    values = np.concatenate([run(track(seed=seed).ys).innovations for seed in range(20)])
    assert abs(values.mean()) < 0.15 and abs(values.std() - 1) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_belief_is_a_density_with_the_results_moments(method):
    result = run(track().ys, method=method)
    k = np.argmax(result.belief.weights.min((1, 2)))
    belief, (nodes, weights) = result.belief[k], np.polynomial.legendre.leggauss(200)
    points = np.stack(np.meshgrid(0.4 * (nodes + 1), 8 * nodes, indexing="ij"), -1)
    masses = np.exp(belief.log_density(points)) * np.outer(0.4 * weights, 8 * weights)
    assert belief.weights.min() > 0.05 and masses.sum() == approx(1, abs=1e-3)
    np.testing.assert_allclose(np.einsum("ij,ijk", masses, points), result.mean[k], atol=5e-3)
    for powers in [(1, 1), (1, 2)]:
        assert belief.moment(powers) == approx(np.sum(masses * np.prod(points**powers, -1)), abs=5e-3)
    assert belief.log_density(belief.map()) > np.max(belief.log_density(points)) - 1e-6


@pytest.mark.slow
def test_far_from_the_guard_the_smoother_is_kalmans():
    start, ts, ys, (*_, mean, cov) = falling()
    smoothed = mj.MomentFilter(ball(), sensor()).smooth(start, ts, ys, t0=0.0)
    np.testing.assert_allclose(smoothed.mean, mean, atol=1e-5)
    np.testing.assert_allclose(smoothed.cov, cov, atol=1e-6)
    assert smoothed.ok and smoothed.jumps.max() < 1e-9 and len(smoothed.jump_times()) == 0


@pytest.mark.slow
def test_the_smoother_follows_a_particle_smoother(optimised):
    for seed in range(2):
        data = track(seed=seed)
        smoothed = mj.MomentFilter(ball(), sensor()).smooth(prior(), TS, data.ys, t0=0.0)
        exact = particle_smoother(
            ball(), sensor(), prior(), TS, data.ys, key=jax.random.key(0), t0=0.0, particles=50_000
        )
        assert smoothed.ok and np.linalg.eigvalsh(smoothed.cov).min() > 0
        assert distance(smoothed, exact) < min(0.25, distance(smoothed.filtered, exact) / 3)
        np.testing.assert_allclose(np.median(smoothed.std / np.sqrt(np.diagonal(exact.cov, 0, 1, 2))), 1, atol=0.1)
        assert smoothed.jumps.sum() == approx(data.jumps.sum(), abs=0.6)


@pytest.mark.slow
def test_jump_times_are_those_of_the_closed_form():
    system, start = ball(drag=0.0, diffusion=0.0), prior(std=(1e-9, 1e-9))
    ys = track(system, 0.002, start).ys
    times = mj.MomentFilter(ball(drag=0.0, diffusion=0.02), sensor(0.002)).smooth(prior(), TS, ys, t0=0.0).jump_times()
    exact = np.sqrt(3 / 9.81) * np.cumsum([1, *(2 * 0.8 ** np.arange(1, 9))])
    np.testing.assert_allclose(times, exact[exact < 3], atol=2e-3)


def test_new_values_and_plain_transforms_do_not_retrace():
    traces = []

    @jax.jit
    def mean(flt):
        traces.append(1)
        return flt.system.restitution * flt.sensor.noise.std

    values = [mean(mj.MomentFilter(ball(restitution=c), sensor(std))) for c, std in [(0.5, 0.1), (1, 2)]]
    assert len(traces) == 1 and values[1] == 2

    class Counting(mj.AbstractSystem):
        rate: float

        def modes(self):
            return [mj.Mode(lambda t, x, u: traces.append(1) or -self.rate * x)]

    for rate in (1.0, 0.5):
        before = len(traces)
        result = mj.MomentFilter(Counting(rate)).propagate(mj.Gaussian([rate], [[rate]]), [rate], t0=0)
        assert result.mean[0, 0] == approx(rate * np.exp(-(rate**2)), rel=1e-3)
    # Only the checks of known values call the drift again.
    assert len(traces) - before < 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "transform", [lambda f: f, pytest.param(jax.grad, marks=pytest.mark.exhaustive)], ids=["value", "gradient"]
)
def test_the_flat_loop_of_other_devices_gives_what_a_cpu_does(transform, monkeypatch):
    ys, function = np.array([track(seed=seed).ys for seed in range(3)]), transform(log_likelihood)
    ys[1, 4:12] = np.nan
    alone = [function(THETA, y) for y in ys]
    monkeypatch.setattr(_region, "_on_cpu", _region.on_gpu)
    # A CPU takes minutes to compile the products once they are written out.
    monkeypatch.setattr(_gpu, "_written_out", lambda program: program)
    np.testing.assert_allclose(jax.jit(jax.vmap(function, (None, 0)))(THETA, ys), alone, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", GRID_ON_REQUEST)
def test_a_batch_and_its_gradient_lower_for_cuda_with_no_host_callback(method):
    function = jax.vmap(jax.value_and_grad(functools.partial(log_likelihood, method=method)), (None, 0))
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(THETA, jnp.zeros((4, 30))).mlir_module()
    assert "stablehlo.while" in text and "xla_cpu" not in text
    assert method == "grid" or text.count("dot_general") < 10
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|outfeed)", text)


@pytest.mark.exhaustive
def test_the_papers_configuration_propagates_like_monte_carlo(optimised):
    ts, start = TS[:15], prior()
    flt = mj.MomentFilter(ball(), order=4, sheets=1, box=([0, -7], [3, 7]), solver=mj.Newton())
    result = flt.propagate(start, ts, t0=0.0)
    states = np.asarray(mj.simulate(ball(), None, start, ts, key=jax.random.key(0), t0=0.0, runs=20_000).states)
    assert result.ok and not flagged(result, mj.Status.BOX_EDGE).any()
    for powers in [(1, 0), (0, 1), (2, 1), (0, 4)]:
        exact = np.prod(states**powers, -1).mean(0)
        assert np.linalg.norm(result.moment(powers) - exact) < 0.06 * np.linalg.norm(exact)
    tight = eqx.tree_at(lambda f: f.box[0], flt, jnp.array([0, -5.0]))
    assert flagged(tight.propagate(start, ts, t0=0.0), mj.Status.BOX_EDGE).any()
    wide = eqx.tree_at(lambda f: f.box[1], flt, jnp.array([300.0, 700.0]))
    assert flagged(wide.propagate(start, ts, t0=0.0), mj.Status.UNRESOLVED).any()


@pytest.mark.exhaustive
def test_in_a_box_the_likelihood_is_smooth_and_the_peak_stays_near_the_mean(optimised):
    ys, options = track().ys, {"order": 4, "sheets": 1, "box": ([0, -8], [3, 8])}
    low, result, high = (run(ys, ball(restitution=0.8 + h), **options) for h in (-1e-4, 0, 1e-4))
    assert result.ok and result.log_likelihood == approx((low.log_likelihood + high.log_likelihood) / 2, abs=1e-4)
    assert (np.abs(result.belief.map() - result.mean) < 3 * result.std).all()
