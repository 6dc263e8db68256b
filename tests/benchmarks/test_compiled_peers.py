"""The peers that are compiled to C, against closed forms and plain NumPy."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import memjax as mj
from benchmarks.gpu import turn_cost, useful_shares
from benchmarks.harness import Score
from benchmarks.peers import c_code
from benchmarks.peers.compiled import CompiledParticles
from benchmarks.peers.imm import CompiledIMM
from benchmarks.peers.proposal import whitened_starts
from benchmarks.rivals import verdict
from benchmarks.scenarios import Scenario
from benchmarks.zoo import CASES

pytestmark = pytest.mark.skipif(not (shutil.which("gcc") or shutil.which("cc")), reason="needs a C compiler")
G = 9.81


def height_sensor(std):
    return mj.Sensor(lambda y, x: y - x[0], mj.Noise.gaussian(std))


@pytest.mark.parametrize("name", ["billiard", "hockey", "runner", "walker"])
def test_the_c_of_a_model_computes_what_jax_does(name):
    modes, x = CASES[name].system().modes(), np.random.default_rng(0).normal(size=len(CASES[name].mean))

    def everything(x):
        t, jumps = jnp.zeros(()), [jump for mode in modes for jump in mode.jumps]
        values = [mode.velocity(t, x, None) for mode in modes] + [jump.land(t, x, None, x[:0]) for jump in jumps]
        values += [jax.grad(lambda x, jump=jump: jump.trigger.level(t, x, None))(x) for jump in jumps]
        return jnp.concatenate([*values, jnp.outer(x, x**-5) @ x])

    expected = np.asarray(everything(jnp.asarray(x)))
    body, found = c_code.block(everything, c_code.variables("x", len(x))), np.zeros_like(expected)
    c_code.build(f"void f(const double *x, double *out) {{ {body} }}").f(x.ctypes, found.ctypes)
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("guided", [False, True])
def test_particles_through_a_bounce_agree_with_quadrature(guided):
    ts, ys, prior = np.array([0.1, 0.7]), np.array([[1.05, 0.55]]), mj.Gaussian([1, 0], np.diag([0.1, 0.2]) ** 2)
    scenario = Scenario(mj.BouncingBall(restitution=0.8), height_sensor(0.1), prior, ts)
    starts = whitened_starts(scenario, ys) if guided else None
    found = CompiledParticles(scenario)(ys, particles=200_000, steps=2, starts=starts)

    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    height, velocity = np.meshgrid(1 + 0.1 * nodes, 0.2 * nodes)
    speed = np.sqrt(velocity**2 + 2 * G * height)
    since = 0.7 - (velocity + speed) / G
    last = np.array([0.8 * speed * since - G * since**2 / 2, 0.8 * speed - G * since])
    mass = stats.norm.pdf(1.05, height + 0.1 * velocity - G * 0.005, 0.1) * stats.norm.pdf(0.55, last[0], 0.1)
    mass *= np.outer(weights, weights) / (2 * np.pi)
    # The sampling error is about 0.003 in the logarithm, and 0.001 in the velocity.
    np.testing.assert_allclose(found.log_likelihood, np.log(mass.sum()), atol=0.012)
    np.testing.assert_allclose(found.mean[0, -1], (last * mass).sum((1, 2)) / mass.sum(), atol=0.004)


@pytest.mark.parametrize(
    ("trigger", "share"),
    [(mj.Plane([-1], -1.0, diffusive=True), 2 * stats.norm.sf(1)), (mj.Rate(lambda t, x, u: 0.5), 1 - np.exp(-0.5))],
)
def test_particles_switch_as_often_as_theory_says(trigger, share):
    class Brownian(mj.AbstractSystem):
        def modes(self):
            flow = lambda t, x, u: 0 * x, lambda t, x, u: np.ones(1)
            return [mj.Mode(*flow, [mj.Jump(trigger, to=1)]), mj.Mode(*flow)]

    scenario = Scenario(Brownian(), height_sensor(1e6), mj.Gaussian([0], [[1e-12]]), np.ones(1))
    found = CompiledParticles(scenario)(np.zeros((1, 1)), particles=200_000, steps=4)
    np.testing.assert_allclose(found.mode_probabilities[0, 0, 1], share, atol=0.004)


def test_the_imm_filter_is_the_textbooks():
    class Linear(mj.AbstractSystem):
        def modes(self):
            rate = mj.Rate(lambda t, x, u: 0.5)
            calm = mj.Mode(lambda t, x, u: 0 * x, lambda t, x, u: np.ones(1), [mj.Jump(rate, to=1)])
            return [calm, mj.Mode(lambda t, x, u: 2 + 0 * x, None, [mj.Jump(rate, to=0)])]

    ys = np.array([0.3, 1.9, 4.2, 4.0])
    found = CompiledIMM(Scenario(Linear(), height_sensor(0.5), mj.Gaussian([0], [[1]]), np.arange(1.0, 5)))(ys[None])
    chances = 0.5 + np.exp(-1) / 2 * np.array([[1, -1], [-1, 1]])
    shares, means, variances, total = np.array([1.0, 0]), np.zeros(2), np.ones(2), 0
    for y, mean in zip(ys, found.mean[0], strict=True):
        means, variances = means + np.array([0, 1]), variances + np.array([0.5, 0])
        mixing = shares[:, None] * chances / (shares @ chances)
        mixed = means @ mixing
        variances = (variances + means**2) @ mixing - mixed**2 + np.array([0.5, 0])
        means = mixed + np.array([0, 1])
        joint = shares @ chances * stats.norm.pdf(y, means, np.sqrt(variances + 0.25))
        gain = variances / (variances + 0.25)
        shares, means, variances = joint / joint.sum(), means + gain * (y - means), (1 - gain) * variances
        total += np.log(joint.sum())
        np.testing.assert_allclose(mean, shares @ means, rtol=1e-9)
    np.testing.assert_allclose(found.log_likelihood, total, rtol=1e-9)


def test_the_compiled_peers_refuse_what_they_leave_out():
    ball = Scenario(mj.BouncingBall(), height_sensor(0.1), mj.Gaussian([1, 0], np.eye(2)), np.ones(1))
    with pytest.raises(ValueError, match="constant rates"):
        CompiledIMM(ball)
    with pytest.raises(ValueError, match="must be finite"):
        CompiledParticles(ball)(np.full((1, 1), np.nan), particles=10, steps=1)


def test_the_rival_is_the_fastest_that_is_as_good_in_both_errors():
    ours, timed = Score(0.1, 0.5, 10.0, None, None, 0), lambda *fields: Score(*fields, None, None, 0)
    sweeps = {"a": {1: timed(0.05, 0.6, 20.0), 2: timed(0.05, 0.4, 50.0)}, "b": {1: timed(0.2, 0.1, 30.0)}}
    assert verdict(sweeps, ours) == ("a, 2", 50, "5")
    assert verdict(sweeps, ours._replace(distance=0.01)) == ("b, over 1", 30, "over 3")


def test_runs_that_are_slow_in_turn_waste_work_only_if_they_wait_at_each_sample():
    assert useful_shares(np.array([[3, 1], [1, 3]])) == (4 / 6, 1)


def test_a_turn_counts_the_kernels_of_the_largest_loop_and_of_what_it_calls():
    text = """
%inner (a: f32[4]) -> f32[4] {
  %a = f32[4]{0} parameter(0)
  ROOT %b = f32[4]{0} custom-call(%a), custom_call_target="__cublas$gemm"
}
%turn (x: f64[8,2]) -> pred[8] {
  %x = f64[8,2]{1,0} parameter(0)
  %loop = f32[4]{0} while(%x), condition=%test, body=%inner
  ROOT %y = pred[8]{0} fusion(%x), kind=kLoop, calls=%fused
}
ENTRY %main (x: f64[8,2]) -> pred[8] {
  ROOT %all = pred[8]{0} while(%x), condition=%test, body=%turn
}
"""
    assert turn_cost(text) == {"kernels": 2, "products": 1, "loops": 1, "bytes": 2 * 16 + 128 + 8}
