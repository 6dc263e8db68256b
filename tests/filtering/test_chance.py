"""Spontaneous jumps, and beliefs of many parts, against laws that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import approx, constant, ends_at, flagged, prior, sensor, system
from scipy import linalg, special, stats

import memjax as mj

SECONDS = np.arange(1.0, 41)


class Kicked(mj.AbstractSystem):
    """A diffusion that takes normal kicks at random times."""

    rate: jax.Array = mj.parameter()
    mean: jax.Array = mj.parameter()
    std: jax.Array = mj.parameter()

    def modes(self):
        kick = mj.Jump(
            mj.Rate(lambda t, x, u: self.rate), lambda t, x, u, z: x + self.mean + self.std * z, noise_size=1
        )
        return [mj.Mode(constant(0), constant(0.1), [kick])]


def kicked(rate, mean, std):
    """Give a walk that is seen almost exactly, its filter, and the log density of each step."""
    rng, counts = np.random.default_rng(0), np.arange(40)[:, None]
    kicks = rng.poisson(rate, 40)
    steps = rng.normal(mean * kicks, np.sqrt(0.01 + std**2 * kicks))
    terms = stats.poisson.logpmf(counts, rate) + stats.norm.logpdf(
        steps, mean * counts, np.sqrt(0.01 + std**2 * counts)
    )
    return np.cumsum(steps), mj.MomentFilter(Kicked(rate, mean, std), sensor(1e-3)), special.logsumexp(terms, 0)


@pytest.mark.parametrize(("rate", "mean", "std"), [(0.5, 0.0, 2.0), (1.0, 1.0, 0.1), (20.0, 0.1, 0.3)])
def test_a_jump_diffusion_has_mertons_likelihood(rate, mean, std):
    ys, flt, exact = kicked(rate, mean, std)
    result = flt.run(prior([0], [1e-3]), SECONDS, ys, t0=0.0)
    assert result.ok and result.belief.weights.shape == (40, 1, 2)
    assert result.log_likelihood == approx(exact.sum(), abs=0.7)


def test_online_steps_keep_the_outcomes_apart_as_a_run_does():
    ys, flt, _ = kicked(0.5, 0.0, 2.0)
    run = flt.run(prior([0], [1e-3]), SECONDS, ys, t0=0.0)
    now = run.belief[4]
    for k in range(5, 10):
        seen = flt.update(flt.predict(now, 1.0).belief, ys[k])
        now = seen.belief
        assert seen.log_likelihood == approx(run.log_likelihoods[k], abs=1e-6)


def test_jumps_that_breed_jumps_have_hawkes_moments():
    jump = mj.Jump(mj.Rate(lambda t, x, u: jnp.maximum(x[0], 0)), lambda t, x, u: x + 0.8)
    result = mj.MomentFilter(system(mj.Mode(lambda t, x, u: 1 - x, None, [jump]))).propagate(prior([5], [1]), SECONDS)
    ends_at(result, 5, 8**0.5)


def test_a_rare_and_brief_mode_carries_its_share_of_the_mean():
    on, off, same, making = 0.02, 50.0, np.eye(2), np.diag([0, 500.0])
    switch = np.array([[-on, off], [on, -off]])
    rates = np.kron(np.eye(3), switch) + np.kron(np.diag([1, 2], -1), making) - np.kron(np.diag([0, 0.2, 0.4]), same)
    _, first, second = (linalg.expm(5 * rates) @ [1, 0, 0, 0, 1e-4, 0]).reshape(3, 2).sum(1)
    modes = [
        mj.Mode(lambda t, x, u, k=k: 500 * k - 0.2 * x, None, [mj.Jump(mj.Rate(lambda t, x, u, r=r: r), to=1 - k)])
        for k, r in enumerate((on, off))
    ]
    result = mj.MomentFilter(system(*modes)).propagate(prior([0], [0.01]), SECONDS[:5], t0=0.0)
    ends_at(result, first, (second - first**2) ** 0.5)


def test_smoothed_modes_are_those_of_the_forward_and_backward_algorithm():
    rates = (2.0, 0.5)
    modes = [mj.Mode(constant(0), None, [mj.Jump(mj.Rate(lambda t, x, u, k=k: rates[k]), to=1 - k)]) for k in (0, 1)]
    ys = (SECONDS % 10 > 3) + 0.7 * np.random.default_rng(0).normal(size=40)
    flt = mj.MomentFilter(system(*modes), mj.Sensor(lambda y, x, *, mode: y - mode, mj.Noise.gaussian(0.7)))
    smoothed = flt.smooth(prior([0], [1]), 0.3 * SECONDS, ys, t0=0.0)
    move, seen = linalg.expm(0.3 * np.array([[-2, 2], [0.5, -0.5]])), stats.norm.pdf(ys[:, None], [0, 1], 0.7)
    forth, back = [np.array([1.0, 0])], [np.ones(2)]
    for k in range(40):
        forth.append(forth[-1] @ move * seen[k])
        back.append(move @ (seen[-1 - k] * back[-1]))
    exact = np.array(forth[1:]) * np.array(back[-2::-1])
    np.testing.assert_allclose(smoothed.mode_probabilities, exact / exact.sum(1, keepdims=True), atol=0.02)


def test_many_parts_keep_time():
    """The cubic term moves the answer by under 1e-4."""
    mode = mj.Mode(lambda t, x, u: 10 * jnp.array([x[1], -x[0] - 1e-6 * x[0] ** 3]), constant(0, 0.01))
    result = mj.MomentFilter(system(mode), parts=128).propagate(prior([1, 0], [0.03, 0.03]), SECONDS[:3], t0=0.0)
    np.testing.assert_allclose(result.mean[-1], [np.cos(30), -np.sin(30)], atol=0.005)
    assert not flagged(result, mj.Status.COARSE).any()


def test_the_gradient_through_a_split_is_that_of_the_values():
    def log_likelihood(depth):
        well = system(mj.Mode(lambda t, x, u: depth * (x - x**3), constant(0.6)))
        flt = mj.MomentFilter(well, sensor(0.7), parts=8)
        return flt.run(prior([0], [0.3]), SECONDS[:8] / 2, np.cos(SECONDS[:8]), t0=0.0).log_likelihood

    both = jax.jit(jax.value_and_grad(log_likelihood))
    assert both(2.0)[1] == approx((both(2.01)[0] - both(1.99)[0]) / 0.02, rel=0.03)


@pytest.mark.slow
def test_the_gradient_follows_the_lengths_of_the_substeps():
    """The likelihood of this coarse belief moves with its steps. Five numbers take the reverse pass."""

    def log_likelihood(numbers):
        depth, tilt, noise, rate, kick = numbers
        jump = mj.Jump(mj.Rate(lambda t, x, u: rate), lambda t, x, u: x + kick)
        well = system(mj.Mode(lambda t, x, u: depth * (x - x**3) + tilt, lambda t, x, u: noise[None], [jump]))
        flt = mj.MomentFilter(well, sensor(0.7), parts=2)
        return flt.run(prior([0], [0.3]), SECONDS[:8] / 2, np.cos(SECONDS[:8]), t0=0.0).log_likelihood

    both, numbers = jax.jit(jax.value_and_grad(log_likelihood)), np.array([1.0, 0.1, 0.6, 1.0, -0.4])
    differences = [(both(numbers + step)[0] - both(numbers - step)[0]) / 2e-6 for step in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(both(numbers)[1], differences, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("option", [{"nodes": 16}, {"solver": mj.Newton()}])
def test_the_closed_form_warns_of_the_options_that_it_ignores(option):
    with pytest.warns(UserWarning, match="closed form ignores"):
        mj.MomentFilter(Kicked(1.0, 0.0, 1.0), **option)
