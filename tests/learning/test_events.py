"""Learning from the observed times of jumps."""

import numpy as np
import pytest

import memjax as mj
from memjax.filtering.batch._event_rows import separate_events
from memjax.filtering.batch._recordings import lay_out
from memjax.learning._likelihood import padded_length

pytestmark = pytest.mark.slow

TRUTH = {"current": 1.5, "leak": 1.0, "diffusion": 0.2}
AT_RESET = mj.Gaussian([0.0], [[1e-8]])


def spike_train(count, seed):
    """Time first passages from 0 to 1 by Euler's steps, with the Brownian bridge's chance of a crossing in each."""
    rng, dt, (current, leak, diffusion) = np.random.default_rng(seed), 5e-4, TRUTH.values()
    voltages, intervals, time = np.zeros(count), np.full(count, np.nan), 0.0
    while np.isnan(intervals).any():
        after = voltages + (current - leak * voltages) * dt + diffusion * dt**0.5 * rng.normal(size=count)
        gaps = np.maximum(1 - voltages, 0) * np.maximum(1 - after, 0)
        crossed = rng.random(count) < np.exp(-2 * gaps / (diffusion**2 * dt))
        intervals[crossed & np.isnan(intervals)] = time + dt / 2
        voltages, time = after, time + dt
    return np.cumsum(intervals)


@pytest.mark.usefixtures("optimised")
@pytest.mark.filterwarnings("ignore:The filter's likelihood is rough")
@pytest.mark.parametrize("start", [{"current": 1.2, "diffusion": 0.4}, {"current": 2.5, "diffusion": 0.1}])
def test_a_leaky_neuron_is_recovered_from_its_spike_train(start):
    spikes = spike_train(120, seed=0)
    flt = mj.MomentFilter(mj.Neuron(**start))
    fit = mj.fit(flt, AT_RESET, [spikes[-1] + 0.1], None, t0=0.0, events=mj.Events(spikes), free=list(start))
    assert fit.converged and not fit.undetermined
    for name, value in fit.values.items():
        assert abs(value - TRUTH[name]) < 3 * fit.stderr[name] < 0.3 * TRUTH[name]
    assert fit.outliers.shape == (1,)


def test_events_get_rows_between_the_given_ones():
    flt = mj.MomentFilter(mj.Neuron(), mj.Sensor(lambda y, x: y - x[0], mj.Noise.gaussian(0.1)))
    ts, ys, us = [[1.0, 4.0, 4.0, 6.0], [3.0]], [[0.1, 0.2, 0.3, 0.4], [0.5]], [[1.0, 2.0, 3.0, 4.0], [5.0]]
    events = [mj.Events([0.5, 2.0, 3.0, 5.0]), mj.Events([1.0, 2.0])]
    data, places = separate_events(lay_out(flt, AT_RESET, ts, ys, 0.0, us, None, events=events), padded_length)
    inputs = data.series.inputs
    assert [each.tolist() for each in places] == [[0, 2, 3, 4], [1]]
    np.testing.assert_allclose(np.cumsum(inputs.span, 1)[:, :6], [[1, 2.01, 4, 4, 6, 6], [1.01, 3, 3, 3, 3, 3]], 1e-4)
    np.testing.assert_array_equal(inputs.y[0, :6], [0.1, np.nan, 0.2, 0.3, 0.4, np.nan])
    np.testing.assert_array_equal(inputs.control[0, :5], [1, 2, 2, 3, 4])


def test_no_samples_and_no_events_are_refused():
    with pytest.raises(ValueError, match="nothing to learn"):
        mj.fit(mj.MomentFilter(mj.Neuron()), AT_RESET, [1.0], None, t0=0.0, events=mj.Events([np.nan]), free="leak")
