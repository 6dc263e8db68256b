"""What is read from the track of a thermostat or a neuron before any fit. Nothing here compiles."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import memjax as mj
from tests.tracks.cyclers import HEATER, adapting_neuron, heater, leaky_neuron, read


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"start": 59.0},
        {"start": 90.0},
        {"noise": 0.2},
        {"step": 1.0},
        {"diffusion": 0.05},
        {"lag": 10.0, "step": 4.0},
    ],
    ids=str,
)
def test_a_lagging_probe_gets_its_lag_and_thresholds_whatever_the_warm_up(changes):
    system, truth = read(mj.Thermostat, *heater(**changes)).model.system, HEATER | changes
    assert isinstance(system, mj.LaggedThermostat)
    assert [float(system.low), float(system.high)] == pytest.approx([58, 61], abs=0.5)
    assert float(system.lag) == pytest.approx(truth["lag"], rel=0.4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("changes", [{}, {"diffusion": 0.1}, {"noise": 0.2}, {"step": 1.0, "diffusion": 0.1}], ids=str)
def test_sharp_turns_keep_the_plain_thermostat(changes, seed):
    system = read(mj.Thermostat, *heater(**{"lag": 0, "step": 4.0, "seed": seed} | changes)).model.system
    assert type(system) is mj.Thermostat
    assert [float(system.low), float(system.high)] == pytest.approx([58, 61], abs=0.4)


def test_thresholds_that_wander_need_the_richer_model_even_without_a_lag():
    problem = read(mj.Thermostat, *heater(lag=0, step=4.0, wander=1.5))
    assert float(problem.model.system.wander) == pytest.approx(1.5 / 2**0.5, rel=0.3)
    assert any("turning points wander" in sentence for sentence in problem.assumptions)


@pytest.mark.parametrize("settings", [{"raw": True}, {"start": [22]}, {"for_fit": False}, {"options": {"order": 4}}])
def test_what_is_meant_for_one_state_keeps_the_plain_thermostat(settings):
    assert type(read(mj.Thermostat, *heater(), **settings).model.system) is mj.Thermostat


def test_the_wait_the_cooling_down_and_error_codes_are_left_out():
    ts, ys = heater(4000.0, off=[(0, 500), (3000, 4000)])
    ys[[150, 200, 201]] = -127, 85, 85
    track = read(mj.Thermostat, ts, ys).tracks[0]
    assert 500 <= track.ts[0] < 560 and 2850 < track.ts[-1] < 3050
    assert np.flatnonzero(track.blank).tolist() == [150, 200, 201]
    whole = read(mj.Thermostat, ts, ys, since=0, until=4000, keep_samples=True).tracks[0]
    np.testing.assert_array_equal(whole.ys[:, 0], ys)


def test_the_longer_side_of_a_gap_is_fitted():
    ts, ys = heater(4000.0)
    kept = (ts < 1200) | (ts > 1500)
    assert read(mj.Thermostat, ts[kept], ys[kept]).tracks[0].ts[[0, -1]].tolist() == [1510, 3990]


def test_only_a_fit_thins_dense_samples():
    ts, ys = heater(step=0.2)
    assert 200 < len(read(mj.Thermostat, ts, ys).tracks[0].ts) <= 256
    assert 256 < len(read(mj.Thermostat, ts, ys, start=[22]).tracks[0].ts) <= 512
    assert len(read(mj.Thermostat, ts, ys, for_fit=False).tracks[0].ts) == len(ts)


def test_a_warm_up_alone_draws_a_warning():
    assert "No whole cycle" in read(mj.Thermostat, *heater(200.0)).warnings[0]


@pytest.mark.parametrize(("spike", "step"), [(0.0, 0.25), (0.0, 1.0), (2.0, 0.25), (2.0, 0.05), (4.0, 1.0)])
def test_the_threshold_is_where_a_spike_starts(spike, step):
    ts, ys = leaky_neuron(spike=spike, step=step)
    problem = read(mj.Neuron, ts, ys)
    system, track = problem.model.system, problem.tracks[0]
    assert [float(system.threshold), float(system.reset)] == pytest.approx([-52, -70], abs=1)
    assert float(system.leak) == pytest.approx(1 / 20, rel=0.5)
    assert np.nanmax(track.ys) < -51 and not problem.warnings
    count = np.sum(np.diff(1 * (ys > -20)) > 0)
    assert track.paused[-1] == pytest.approx(count * spike, abs=count * (step + 0.05 * spike))


def test_a_reset_that_a_filter_has_spread_is_left_out():
    ts, ys = leaky_neuron(step=0.05)
    problem = read(mj.Neuron, ts, gaussian_filter1d(ys, 2))
    system = problem.model.system
    assert [float(system.threshold), float(system.reset)] == pytest.approx([-52, -70], abs=1)
    assert float(system.leak) == pytest.approx(1 / 20, rel=0.5)


def test_a_step_of_current_is_narrowed_to_its_firing():
    problem = read(mj.Neuron, *adapting_neuron())
    track = problem.tracks[0]
    assert 150 < track.times[track.rows][0] < 160 and track.times[track.rows][-1] < 560
    assert -55 < float(problem.model.system.threshold) < -35


def test_a_silent_neuron_draws_a_warning():
    assert "No spike" in read(mj.Neuron, *leaky_neuron(15.0)).warnings[0]


@pytest.mark.parametrize("system", [mj.Thermostat, mj.LaggedThermostat, mj.Neuron, mj.WallPendulum])
def test_any_short_or_shapeless_track_gives_a_valid_model(system):
    rng = np.random.default_rng(0)
    for count in (1, 2, 5, 6, 9, 12, 40, 300):
        noise, ts = rng.normal(size=count), np.cumsum(rng.choice([0, 1, 1, 1, 30.0], count))
        for ys in (noise, np.cumsum(noise), np.sign(noise), np.arange(count) % 2.0, 1.0 * np.arange(count), 0 * noise):
            model = read(system, ts, ys).model.system
            assert all(np.isfinite(value) for value in vars(model).values())


def drifting_fridge():
    """Log 94 cycles of a band of width 2. It stays at 4 in the last quarter, and drifts by 10 before."""
    ts = np.arange(39_000.0)
    band = np.interp(ts % 415, [0, 300, 415], [-1, 1, -1]) + np.interp(ts, [0, 29_000], [14, 4])
    return ts, band + 0.02 * np.random.default_rng(0).normal(size=len(ts))


def test_a_long_log_is_thinned_and_cut_to_its_steadiest_stretch():
    problem = read(mj.Thermostat, *drifting_fridge())
    ts, system, said = problem.tracks[0].ts, problem.model.system, " ".join(problem.assumptions)
    assert len(ts) == 512 and ts[0] > 27_000 and "one row in 11" in said and "to keep a long track" in said
    assert [float(system.low), float(system.high)] == pytest.approx([3, 5], abs=0.15)


def test_the_user_chooses_the_stretch_of_a_long_log():
    ts, ys = drifting_fridge()
    for settings, ends in [({"since": 500}, [0]), ({"until": 20_000}, [-1]), ({"since": 0, "until": 30_000}, [0, -1])]:
        used = read(mj.Thermostat, ts, ys, **settings).tracks[0].ts
        assert used[ends] == pytest.approx(list(settings.values()), abs=11)
        assert len(used) in ((256, 512) if len(ends) == 1 else (30_000 // 11 + 1,))


@pytest.mark.parametrize("system", [mj.Thermostat, mj.Neuron, mj.WallPendulum])
def test_no_long_track_reaches_a_fit_whole(system):
    ts = np.arange(20_000.0)
    noise = np.random.default_rng(0).normal(size=len(ts))
    for ys in (noise, np.cumsum(noise), ts, ts % 7, np.where(ts % 4 == 1, np.sin(ts / 900), np.nan)):
        assert 100 < np.isfinite(read(system, ts, ys).tracks[0].ys).sum() <= 1024


def test_a_filtered_trace_is_thinned_and_gives_its_threshold():
    ts, ys = leaky_neuron(600.0, 0.05, spike=2.0, noise=0.0)
    problem = read(mj.Neuron, ts[2:-2], np.convolve(ys, [1, 4, 6, 4, 1], "valid") / 16)
    system = problem.model.system
    assert len(problem.tracks[0].ts) <= 1024 and not problem.warnings
    assert [float(system.threshold), float(system.reset)] == pytest.approx([-52, -70], abs=1)
