"""`fit` through impacts, where the likelihood is rough far from the truth."""

import jax
import numpy as np
import pytest

import memjax as mj
from tests.learning.relaxing import residual

TRUTH = {"restitution": 0.8, "drag": 0.2, "diffusion": 0.15, "std": 0.004}
PRIOR = mj.Gaussian([1.5, 0], np.diag([0.05, 0.2]) ** 2)
TS = np.arange(1, 65) / 30


def make_filter(restitution, drag, diffusion, std):
    ball = mj.BouncingBall(restitution=restitution, drag=drag, diffusion=diffusion)
    return mj.MomentFilter(ball, mj.Sensor(residual, mj.Noise.gaussian(std)))


@pytest.fixture(scope="module")
def ys():
    flt = make_filter(**TRUTH)
    return mj.simulate(flt.system, flt.sensor, PRIOR, TS, key=jax.random.key(0), t0=0.0).ys


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("start", [(0.3, 1.0, 0.03, 0.0008), (0.98, 0.04, 0.75, 0.02), (1.0, 0, 0, 0.004)])
def test_the_truth_is_recovered_from_a_poor_start(ys, start):
    fit = mj.fit(make_filter(*start), PRIOR, TS, ys, t0=0.0, free=list(TRUTH))
    assert fit.converged and fit.stderr["restitution"] < 0.02
    for name, value in TRUTH.items():
        assert abs(fit.values[name] - value) < 3 * fit.stderr[name]


def test_a_prior_behind_the_floor_is_refused_with_its_recording(ys):
    priors = [PRIOR, mj.Gaussian([-5, 0], PRIOR.cov)]
    with pytest.raises(ValueError, match=r"Recording 1: .*behind"):
        mj.fit(make_filter(**TRUTH), priors, TS, [ys, ys], t0=0.0, free="drag")
