"""`memjax fit`, `filter` and `demo` on simulated films. All of the ball's tracks pad to one length."""

import csv
import io
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import memjax as mj
from tests.tracks.cyclers import HEATER, heater, leaky_neuron
from tests.tracks.films import Film

# The many fits here would earn the optimised program, so they skip the quick one.
pytestmark = pytest.mark.usefixtures("optimised")


PIXELS = {"unit": -600.0, "floor": 1040.0}
# Each film, and whether its file has a column of times.
FILMS = {
    "millimetres above an unknown floor": (Film(unit=1000.0, floor=-250.0), True),
    "whole pixels, axis down": (Film(**PIXELS, rounded=True, noise=2e-4), False),
    "held still": (Film(held=2.0), True),
    "long rest": (Film(restitution=0.7, duration=20.0), True),
    "long roll": (Film(restitution=0.7, duration=20.0, roll=0.004), True),
    "two bounces": (Film(duration=1.7), True),
    "restitution 0.5": (Film(restitution=0.5, rate=120.0), True),
    "glitches": (Film(glitches=0.05), True),
    "repeated frames": (Film(repeats=0.1), False),
    "lost frames": (Film(lost=0.05), True),
    "silently lost frames": (Film(**PIXELS, lost=0.03), False),
    "coarse and noisy": (Film(rate=20.0, noise=0.04, diffusion=0.3), True),
}


def assert_near(parameters, name, truth):
    assert abs(parameters[name]["value"] - truth) < 4 * parameters[name]["stderr"], (name, parameters[name])


@pytest.mark.parametrize("name", FILMS)
def test_the_ball_is_recovered_from_the_columns_alone(memjax, write, name):
    film, timed = FILMS[name]
    ts, ys = film.shoot()
    argv = [write("a.csv", "t,y", ts, ys)] if timed else [write("a.csv", "y", ys), "--rate", film.rate]
    report = memjax("fit", *argv, "--json").json
    for key in ("restitution", "gravity", "drag", "floor"):
        assert_near(report["parameters"], key, getattr(film, key))
    assert report["parameters"]["restitution"]["stderr"] < (0.01 if film.noise < 0.01 else 0.05)
    assert report["converged"]
    assert report["axis"] == ("up" if film.unit > 0 else "down")


def test_frames_serve_as_time_and_the_table_names_the_units(memjax, write):
    ts, ys = Film(**PIXELS, held=0.5).shoot()
    run = memjax("fit", write("a.csv", "frame,y (px)", np.arange(len(ts)), ys), "--time", "frame")
    _, value, _, unit = next(line for line in run.out.splitlines() if line.startswith("gravity")).split()
    assert float(value) == pytest.approx(9.81 * 600 / 60**2, rel=0.01)
    assert unit == "px/time^2"
    assert "The axis points down; --axis" in run.err and "--from overrides" in run.err and "`" not in run.err


@pytest.mark.exhaustive
def test_files_fit_jointly_with_their_own_starts_and_floors(memjax, write):
    films = [Film(**PIXELS), Film(unit=-600.0, floor=900.0, height=0.8, duration=2.0, seed=1)]
    names = [write(f"{k}.csv", "t,y", *film.shoot()) for k, film in enumerate(films)]
    parameters = memjax("fit", *names, "--json").json["parameters"]
    assert_near(parameters, "restitution", 0.8)
    assert_near(parameters, "start[1].height", 1040 - 600 * 1.2)
    assert_near(parameters, "start[2].height", 900 - 600 * 0.8)


@pytest.mark.exhaustive
def test_the_outputs_hold_the_track_and_a_model_that_filter_reads_back(memjax, write):
    film = Film(**PIXELS, held=0.3, noise=0.004)
    write("a.csv", r"t (s),=cmd|x ($\bad{$)", *film.shoot())
    report = memjax("fit", "a.csv", "--json", "-o", "track.csv", "--figure", "a.png", "--save-model", "m.json").json
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader(io.StringIO(Path("track.csv").read_text())))
    assert not any(name.startswith("=") for name in rows[0])
    exact = Film(**PIXELS, held=0.3, noise=0.0).shoot()[1][[int(row["line"]) - 2 for row in rows]]
    assert np.std([float(row["height"]) for row in rows] - exact) < 0.5 * 600 * film.noise

    assert mj.load_model("m.json").filter.system.restitution == report["parameters"]["restitution"]["value"]
    again = memjax("filter", "a.csv", "--model", "m.json", "--json").json
    assert again["log_likelihood"] == pytest.approx(report["log_likelihood"], abs=1e-6)

    other = write("b.csv", "t,y", *Film(**PIXELS, height=0.7, duration=2.0, noise=0.004, seed=2).shoot())
    run = memjax("filter", other, "--model", "m.json")
    first = next(csv.DictReader(io.StringIO(run.out)))
    assert float(first["height"]) == pytest.approx(1040 - 600 * 0.7, abs=8)
    assert "Warning" not in run.err
    assert "does not fit" in memjax("filter", other, "--model", "m.json", "--set", "noise=0.8").err


@pytest.mark.exhaustive
@pytest.mark.parametrize("order", [2, 4])
def test_a_thermostats_thresholds_and_modes_are_recovered(memjax, write, order):
    truth, ts = mj.Thermostat(), np.arange(1, 65) / 8
    sensor = mj.Sensor(lambda y, x: y - x[0], mj.Noise.gaussian(0.05))
    start = mj.Gaussian([(truth.low + truth.high) / 2], [[0.01]])
    run = mj.simulate(truth, sensor, start, ts, key=jax.random.key(0), t0=0.0)
    fixed = [f"--fix={name}={float(getattr(truth, name))}" for name in ("off_level", "on_level", "rate")]
    argv = [write("a.csv", "t,y", ts, run.ys), "--system=Thermostat", f"--order={order}", "--fix=noise=0.05", *fixed]
    done = memjax("fit", *argv, "--json", "-o", "track.csv")
    for name in ("low", "high"):
        assert_near(done.json["parameters"], name, getattr(truth, name))
    assert ("filtered track" in done.err) == (order == 4)
    rows = list(csv.DictReader(io.StringIO(Path("track.csv").read_text())))
    on = np.array([float(row["mode 1"]) for row in rows])
    # The modes are mostly known, and wrong as often as their probabilities say.
    expected = np.mean(2 * on * (1 - on))
    assert expected < 0.15 and np.mean(np.abs(on - np.asarray(run.modes, float))) == pytest.approx(expected, abs=0.05)


def test_starts_and_a_profile_are_reported_along_the_files_axis(memjax, write):
    name = write("a.csv", "t,y", *Film(**PIXELS).shoot())
    report = memjax("fit", name, "--fix=start", "--fix=drag", "--starts=2", "--profile=floor", "--json").json
    floor, profile = report["parameters"]["floor"], report["profiles"]["floor"]
    # With this many samples the likelihood is all but Gaussian in the floor.
    assert (np.array(profile["interval"]) - floor["value"]) / floor["stderr"] == pytest.approx([-1.96, 1.96], rel=0.2)
    assert profile["open"] == [False, False] and 1 <= report["reached"] <= report["starts"] == 2


@pytest.mark.slow
def test_a_fitted_filter_is_held_to_a_particle_filter(memjax, write):
    name = write("a.csv", "t,y", *Film(rate=20.0, noise=0.04, diffusion=0.3, duration=1.7).shoot())
    (verdict,) = memjax("fit", name, "--check", "--json").json["checks"]
    assert verdict["ok"] and 0 < verdict["distance"] < 0.2


def test_a_trackers_placeholder_and_a_gravity_in_other_units_are_named(memjax, write):
    ts, ys = Film(**PIXELS).shoot()
    ys[50:53] = -1
    run = memjax("fit", write("a.csv", "t,y", ts, ys), "--fix", "gravity=9.81", "--max-steps", 1)
    assert "Glitches far from the path are left out: 3" in run.err and "Repeated" not in run.err
    assert "gravity is set to 9.81, but the arcs show about 5." in run.err


def test_python_gets_what_the_command_prints(memjax, write):
    name = write("a.csv", "t,y", *Film(**PIXELS, held=0.4, glitches=0.02, diffusion=0.0).shoot())
    run = memjax("fit", name)
    found = mj.fit_recording(mj.read_recording(name))
    assert run.out == f"{found}\n" and "sqrt(height ratio)" in run.out and "evaluations" in run.err
    assert found.axis == "down" and found.warnings == () and "no diffusion" in found.notes[0]
    np.testing.assert_allclose(found.bounces[0].restitutions[:3], 0.8, atol=0.01)


def test_ctrl_c_prints_the_best_values_along_the_files_axis(memjax, write, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("memjax.learning._search.uncertainty", stop)
    run = memjax("fit", write("a.csv", "t,y", *Film(**PIXELS).shoot()), "--save-model", "m.json")
    assert run.status == 130 and not Path("m.json").exists()
    assert float(re.search(r"best values.*floor=([\d.]+)", run.err)[1]) == pytest.approx(1040, abs=1)


@pytest.mark.exhaustive
def test_a_heater_with_a_warm_up_and_a_lagging_probe_is_recovered(memjax, write):
    report = memjax("fit", write("a.csv", "t,y", *heater(diffusion=0.02)), "--system", "Thermostat", "--json").json
    assert report["system"] == "LaggedThermostat" and report["converged"]
    for name, truth in HEATER.items():
        assert_near(report["parameters"], name, truth)


@pytest.mark.exhaustive
def test_a_neuron_is_recovered_from_between_its_spikes(memjax, write):
    report = memjax("fit", write("a.csv", "t,y", *leaky_neuron(spike=2.0)), "--system", "Neuron", "--json").json
    assert report["converged"]
    for name, truth in {"leak": 1 / 20, "current": -45 / 20, "diffusion": 0.3, "threshold": -52, "reset": -70}.items():
        assert_near(report["parameters"], name, truth)


def test_a_fit_that_is_cut_short_says_so(memjax, write):
    run = memjax("fit", write("a.csv", "t,y", *Film().shoot()), "--max-steps", 1, "--json")
    assert not run.json["converged"]
    assert "--max-steps" in run.err


@pytest.mark.slow
def test_the_demo_learns_its_ball_back(memjax):
    run = memjax("demo", "--json")
    for name, truth in run.json["truth"].items():
        assert_near(run.json["parameters"], name, truth)
    assert run.json["height_error"]["filter"] < 0.7 * run.json["height_error"]["samples"]
    assert Path("memjax-demo.png").read_bytes().startswith(b"\x89PNG")
    assert "4/4" in run.err
