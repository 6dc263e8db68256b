"""Whether the filter's intervals hold the true height, over random balls, sensors and sampling rates."""

import jax
import numpy as np
from jaxtyping import Array

import memjax as mj
from benchmarks.harness import row, start

_SECONDS, _FASTEST = 3.0, 100


def _one(restitution: Array, std: Array, rate: Array, key: Array) -> tuple[Array, ...]:
    """Give each step's standardised error, whether it is a sample and not padding, and how the run went."""
    steps = np.arange(1, int(_SECONDS * _FASTEST) + 1)
    real = steps / rate <= _SECONDS
    ts = jax.numpy.minimum(steps, real.sum()) / rate
    ball = mj.BouncingBall(restitution=restitution, drag=0.1, diffusion=0.3)
    sensor = mj.Sensor(lambda y, x: y - x[0], mj.Noise.gaussian(std))
    prior = mj.Gaussian([1.5, 0], np.diag([0.1**2, 0.2**2]))
    data = mj.simulate(ball, sensor, prior, ts, key=key, t0=0.0)
    result = mj.MomentFilter(ball, sensor).run(prior, ts, jax.numpy.where(real, data.ys, np.nan), t0=0.0)
    errors = (data.states - result.mean)[:, 0] / result.std[:, 0]
    return errors, real, (result.status & mj.Status.AT_REST.value) > 0, result.ok & data.ok


def main() -> None:
    """Run the benchmark."""
    runs, rng = start(__doc__, runs=1000).runs, np.random.default_rng(0)
    draws = (
        rng.uniform(0.3, 0.98, runs),
        np.exp(rng.uniform(np.log(1.5e-3), np.log(0.3), runs)),
        np.exp(rng.uniform(np.log(3), np.log(_FASTEST), runs)),
        jax.random.split(jax.random.key(0), runs),
    )
    errors, real, resting, ok = map(np.asarray, jax.jit(lambda draws: jax.lax.map(lambda d: _one(*d), draws))(draws))
    covered = np.abs(errors) <= 1.645
    row("what", "value", header=True)
    row("runs with a NaN", int(np.sum(~np.isfinite(errors).all(1))))
    row("runs not ok", int(np.sum(~ok)))
    row("90 % intervals that hold the truth, of all samples (%)", 100 * covered[real].mean())
    row("the same, as a mean over runs (%)", 100 * np.mean(np.sum(covered & real, 1) / real.sum(1)))
    row("the same, of the samples at rest (%)", 100 * covered[real & resting].mean())
    row(
        "runs with the truth over 6 deviations out in flight",
        int(np.any((np.abs(errors) > 6) & real & ~resting, 1).sum()),
    )
    row(
        "runs with the truth over 6 deviations out at rest",
        int(np.any((np.abs(errors) > 6) & real & resting, 1).sum()),
    )


if __name__ == "__main__":
    main()
