"""Which sample a jump at a known time belongs to."""

import jax
import numpy as np
import pytest

import memjax as mj
from memjax.model._timetable import Timetable

STEPS = np.arange(1, 201)


@jax.jit
def taken(times, starts, spans):
    table = Timetable.of([mj.Mode(lambda t, x, u: x, None, [mj.Jump(mj.At(times))])])
    return jax.vmap(table.through)(starts, spans), jax.vmap(table.before)(starts + spans)


def counts(times, ts):
    """Count the jumps up to each sample, and those before it."""
    times, ts = np.asarray(times, float), np.asarray(ts, float)
    starts = np.concatenate([[2 * ts[0] - ts[1]], ts[:-1]])
    return np.asarray(taken(times, starts, ts - starts))


@pytest.mark.parametrize("step", [0.1, 0.7, 1 / 3, 1.0, 3600.0])
def test_a_time_that_was_rounded_or_summed_is_at_its_sample(step):
    ts, single = step * STEPS, np.float32(step) * STEPS.astype(np.float32)
    for times, samples in (ts.astype(np.float32), ts), (ts, ts.astype(np.float32)), (single, ts):
        np.testing.assert_array_equal(counts(times, samples), [STEPS, STEPS - 1])
    summed = np.cumsum(np.full(200, step))
    for times, samples in (summed, ts), (ts, summed), (ts - 150 * step, summed - 150 * step):
        np.testing.assert_array_equal(counts(times, samples)[0], STEPS)


@pytest.mark.parametrize(("step", "lag"), [(0.1, 1e-10), (1.0, 1e-9), (0.5, 1e-6), (86_401.0, 1e-3)])
def test_a_jump_just_after_a_sample_comes_after_it(step, lag):
    ts = step * STEPS
    np.testing.assert_array_equal(counts(ts + lag, ts)[0], STEPS - 1)
    np.testing.assert_array_equal(counts(ts, ts - lag)[0], STEPS - 1)
