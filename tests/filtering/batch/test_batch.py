"""Batches against Kalman's filter, on one device, on several and on two processes."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import memjax as mj
from memjax.filtering.batch import _batch, _chunks
from memjax.filtering.batch._known import read_known
from memjax.filtering.batch._names import Model
from tests.learning.relaxing import TS, kalman, make_filter, make_prior
from tests.learning.worker import YS, learn, run

# The filter integrates the flow numerically; Kalman's is exact.
TOLERANCE = 2e-3


@pytest.mark.parametrize("chunk_size", [1, 3])
def test_uneven_chunks_give_each_recordings_result(chunk_size):
    result = run(chunk_size=chunk_size)
    log_likelihood, mean = kalman(TS, YS)
    assert result.mean.shape == (7, 30, 1) and result.belief.time.shape == (7, 30) and result.ok.all()
    np.testing.assert_allclose(result.log_likelihood, log_likelihood, atol=TOLERANCE)
    np.testing.assert_allclose(result.mean[:, -1, 0], mean, atol=TOLERANCE)


def test_lists_of_recordings_with_their_own_priors_controls_and_noise_near_1_7e9_in_float32():
    lengths, means, origins = [30, 11, 19], [3, 2.5, 3.5], 1.7e9 + np.arange(3)
    ys, us, stds = ([row[:n] for row, n in zip(a, lengths, strict=False)] for a in (YS, YS / 9, 0.2 + YS**2 / 99))
    ts = [origin + TS[:n] for origin, n in zip(origins, lengths, strict=True)]
    with jax.enable_x64(False):
        priors, noise = [make_prior(m) for m in means], [jax.vmap(mj.Noise.gaussian)(s) for s in stds]
        result = mj.run_batch(make_filter(), priors, ts, ys, t0=origins, us=us, noise=noise)
        assert result.ok.all() and result.mean.dtype == np.float32
        got = np.c_[result.log_likelihood, result.mean[:, -1, 0]]
    expected = [kalman(TS[:n], ys[k], us=us[k], std=stds[k], mean=means[k]) for k, n in enumerate(lengths)]
    np.testing.assert_allclose(got, expected, atol=TOLERANCE)


def test_known_values_differ_by_recording_and_only_what_is_kept_comes_back(monkeypatch):
    rates, means = np.linspace(0.5, 2, 7), np.linspace(2, 4, 7)
    options = dict(known={"rate": rates, "prior.mean[0]": means}, keep=["log_likelihood"])
    monkeypatch.setattr(_chunks, "_cores", lambda: 3)
    result = run(**options)
    np.testing.assert_allclose(result.log_likelihood, kalman(TS, YS, rate=rates, mean=means)[0], atol=TOLERANCE)
    assert result.ok.all() and [leaf.shape for leaf in jax.tree.leaves(result)] == [(7,), (7,)]
    with pytest.raises(AttributeError, match="add 'mean' to `keep`"):
        _ = result.mean
    monkeypatch.setattr(_chunks, "_cores", lambda: 1)
    np.testing.assert_array_equal(run(**options).log_likelihood, result.log_likelihood)


def test_what_recordings_share_is_not_copied():
    ys = np.zeros((10**5, 30))
    data = _batch.lay_out(make_filter(), make_prior(), TS, ys, 0.0, np.sin(TS), None)
    assert all(leaf is ys or leaf.strides[0] == 0 for leaf in jax.tree.leaves((data.priors, data.series)))


def test_known_vectors_of_different_lengths_are_padded_with_nan():
    model = Model({"times": np.zeros(2)}, None, jax.tree.map(lambda leaf: np.stack([leaf] * 2), make_prior()))
    (times,) = read_known({"times": [[1, 2, 3], [4]]}, model).arrays.values()
    np.testing.assert_array_equal(times, [[1, 2, 3], [4, np.nan, np.nan]])


def test_arguments_may_be_shared_stacked_or_listed():
    flt, prior, stds = make_filter(), make_prior(), np.linspace(0.1, 0.2, 30)
    noise = jax.vmap(mj.Noise.gaussian)(stds)
    shared = (prior, TS, YS, 0.0, np.sin(TS), noise)
    stacked = jax.tree.map(lambda leaf: np.stack([leaf] * 7), shared)
    listed = [[argument] * 7 for argument in shared]
    forms = shared, (*stacked[:2], YS, *stacked[3:]), (*listed[:2], YS.tolist(), *listed[3:])
    first, *others = (jax.tree.leaves(_batch.lay_out(flt, *form)[:5]) for form in forms)
    for other in others:
        for a, b in zip(first, other, strict=True):
            np.testing.assert_array_equal(a, b, strict=True)


def test_the_default_chunk_fits_the_devices_memory(monkeypatch):
    class Accelerator:
        platform, process_index = "gpu", 0

        def memory_stats(self):
            return {"bytes_limit": 2000}

    assert [_chunks.plan(count, 100, None, None).chunk_size for count in (7, 100, 10**6)] == [1, 8, 64]
    assert _chunks.plan(10**6, _chunks._CHUNK_BYTES // 10, None, None).chunk_size == 8
    monkeypatch.setattr(jax, "Device", Accelerator)
    assert [_chunks.plan(7, size, [Accelerator()], None).chunk_size for size in (10, 100, 10**6)] == [7, 4, 1]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (dict(ts=[TS] * 4 + [TS[::-1]] * 3), ValueError, "Recording 4: Times go backwards"),
        (dict(ys=[*YS[:6], YS[6, :9]]), ValueError, r"Recording 6: `ys` has shape \(9,\)"),
        (dict(ys=[*YS[:6], YS[:2].T]), ValueError, "Recording 6: .* differs"),
        (dict(t0=[0, 0, 5, 0, 0, 0, 0]), ValueError, "Recording 2: .*before `t0`"),
        (dict(ts=[TS] * 2), ValueError, "`ts` is for 2 recordings, but `ys` has 7"),
        (dict(prior=[make_prior()] * 2), ValueError, "`prior` is for 2 recordings"),
        (dict(prior=None), TypeError, "`prior` holds a NoneType"),
        (dict(us=np.ones(4)), ValueError, "`us` has shape"),
        (dict(ys=YS[0]), ValueError, "one recording"),
        (dict(ys=YS[:0]), ValueError, "no recordings"),
        (dict(chunk_size=0), ValueError, "`chunk_size` is 0"),
        (dict(keep=["means"]), ValueError, "'means' in `keep`.*mean, cov"),
        (dict(known=[1.0]), TypeError, "pass a dict"),
        (dict(known={"rat": np.ones(7)}), ValueError, "'rat' in `known`.*Did you mean 'rate'"),
        (dict(known={"rate": np.ones(3)}), ValueError, "'rate' has 3 values, but there are 7"),
        (dict(known={"rate": np.ones((7, 2))}), ValueError, r"'rate' has shape \(7, 2\)"),
        (dict(known={"rate": 3.0 - np.arange(7)}), ValueError, "Recording 4: `known` of 'rate' is -1"),
        (dict(known={"rate": [1, 1, np.nan, 1, 1, 1, 1]}), ValueError, "Recording 2: `rate` .* is nan"),
        (dict(known={"std": [1, 1, np.nan, 1, 1, 1, 1]}), ValueError, "Recording 2: `known` of 'std' is nan"),
        (dict(devices=[]), TypeError, "`devices`"),
    ],
)
def test_bad_input_is_refused_with_its_recording(changes, error, message):
    with pytest.raises(error, match=message):
        mj.run_batch(make_filter(), **dict(prior=make_prior(), ts=TS, ys=YS, t0=0.0) | changes)


def test_traced_input_is_sent_to_vmap():
    with pytest.raises(TypeError, match=r"jax\.vmap"):
        jax.jit(lambda ys: mj.run_batch(make_filter(), make_prior(), TS, ys))(YS)


def assert_workers_match_one_device(folder, devices_each, *clusters):
    environment = os.environ | {"XLA_FLAGS": f"--xla_force_host_platform_device_count={devices_each}"}
    environment["PYTHONPATH"] = str(Path(__file__).parents[2])
    paths = [folder / f"{k}.npz" for k in range(len(clusters))]
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.learning.worker", path, *cluster],
            cwd=Path(__file__).parents[3],
            env=environment,
        )
        for path, cluster in zip(paths, clusters, strict=True)
    ]
    try:
        assert [worker.wait(900) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    single = run(chunk_size=3)
    for path in paths:
        with np.load(path) as shared:
            assert shared["devices"] == devices_each * len(clusters)
            np.testing.assert_allclose(shared["mean"], single.mean, rtol=1e-9)
            np.testing.assert_allclose(shared["terms"], single.log_likelihoods, atol=1e-9)
            np.testing.assert_allclose(shared["fit"], learn(), rtol=1e-6)


@pytest.mark.slow
def test_three_devices_match_one(tmp_path):
    assert_workers_match_one_device(tmp_path, 3, ())


@pytest.mark.exhaustive
def test_two_processes_match_one_device(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert_workers_match_one_device(tmp_path, 1, (address, "0"), (address, "1"))
