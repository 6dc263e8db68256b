"""What the flags do to the model, and what a mistake gets. Only the simulations here compile anything."""

import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import memjax as mj
from memjax.cli._arguments import parse
from memjax.cli._reading import read_problem
from memjax.tracks._learn import free_names
from memjax.tracks._settings import Settings
from tests.tracks.films import Film

DECAY = """
import jax.numpy as jnp
import memjax as mj

print("loading")

class Decay(mj.AbstractSystem):
    speed: float = mj.parameter(1.0, lower=0)

    def modes(self):
        return [mj.Mode(lambda t, x, u: -self.speed * x)]

class Broken(Decay):
    def modes(self):
        return [mj.Mode(lambda t, x, u: undefined)]
"""


@pytest.fixture
def ball(memjax, write):
    Path("own.py").write_text(DECAY)
    film = Film(unit=-600.0, floor=1040.0, held=0.5, duration=2.0, glitches=0.03)
    return write("ball.csv", "t,y (px)", *film.shoot())


def problem_of(command):
    return read_problem(parse(command.split()))[0]


def test_flags_override_what_is_assumed(ball):
    assumed = problem_of("fit ball.csv")
    assert assumed.tracks[0].ts[0] == pytest.approx(0.5, abs=0.04)
    assert np.isnan(assumed.tracks[0].ys).any()
    given = problem_of(
        "fit ball.csv --axis down --from 0.1 --until 2 --keep-samples --set floor=1000 --fix drag=0.3 "
        "--set noise=2 --start -5,20 --start-std 1,2 --method grid --dof 4"
    )
    assert given.tracks[0].ts[[0, -1]] == pytest.approx([0.1, 2])
    assert not np.isnan(given.tracks[0].ys).any()
    system, noise = given.model.system, given.model.sensor.noise
    # The model's height points up, against the file's axis.
    assert (system.floor, system.drag, noise.std, noise.shape.dof) == (-1000, 0.3, 2, 4)
    assert given.priors[0].mean.tolist() == [5, -20]
    assert given.priors[0].cov.tolist() == [[1, 0], [0, 4]]
    assert given.filter.method == "grid"


def test_a_film_without_times_counts_frames(memjax, write):
    ys = Film().shoot()[1]
    problem = problem_of(f"fit {write('a.csv', 'x,y', 0 * ys, ys)} --value y")
    assert float(problem.model.system.gravity) == pytest.approx(9.81 / 60**2, rel=0.02)
    assert "each row counts as one frame; --time or --rate" in problem.assumptions[0]
    assert "Set --time" in memjax("fit", "a.csv", "--value", "y", "--system", "Neuron").err


def test_fix_and_free_change_what_is_learned(ball):
    free = free_names(problem_of("fit ball.csv"), Settings(fix=["drag", "start", "noise"], free=["impact_noise"]))
    assert free == [f"system.{name}" for name in ("gravity", "restitution", "diffusion", "floor", "impact_noise")]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit .", "directory"),
        ("fit ball.csv --value z", "'y (px)'"),
        ("fit ball.csv --sheet 2", "Leave out --sheet"),
        ("fit ball.csv --rate nan", "not a finite number"),
        ("fit ball.csv --from 99", "no sample lies between"),
        ("fit ball.csv --until 0.05", "8 or more times"),
        ("fit ball.csv --set restitutoin=1", "Did you mean 'restitution'"),
        ("fit ball.csv --set restitution=2", "from 0 to 1"),
        ("fit ball.csv --set noise=0", "positive"),
        ("fit ball.csv --fix drag=much", "NAME=VALUE"),
        ("fit ball.csv --fix drag --free drag", "both"),
        ("fit ball.csv --starts 0", "not above zero"),
        ("fit ball.csv --fix drag --profile drag", "not learned. The choices are gravity"),
        ("fit ball.csv --start 1", "each of 2 states"),
        ("fit ball.csv --start-mode 1", "from 0 to 0"),
        ("fit ball.csv --measure speed", "height, velocity"),
        ("fit ball.csv --measure 1,2", "one --value for each"),
        ("fit ball.csv --system Cube", "Thermostat"),
        ("fit ball.csv --system Neuron --axis down", "for a ball"),
        ("fit ball.csv --system own.py:Cube", "Decay, Broken"),
        ("fit ball.csv --system absent.py:Cube", "No such file"),
        ("fit ball.csv --system own.py:Decay", "number of states"),
        ("fit ball.csv -o ball.csv", "overwrite an input"),
        ("fit ball.csv -o a --save-model ./a", "overwrite the file of --output"),
        ("fit ball.csv -o no/a.csv", "no folder"),
        ("fit ball.csv --figure a.doc", ".png"),
        ("filter ball.csv --model ball.csv", "not JSON"),
        ("simulate --duration 1e9", "limit"),
        ("simulate --system own.py:Broken --start 1", "own.py, line 15: NameError"),
        ("simulate --system own.py:Decay --start 1 -o own.py", "overwrite an input"),
    ],
)
def test_a_mistake_gets_its_cause_and_no_traceback(memjax, ball, command, cause):
    run = memjax(*command.split())
    assert run.status != 0 and run.out == ""
    assert cause in run.err and "Traceback" not in run.err


def test_a_failed_run_leaves_the_outputs_and_a_linked_input_alone(memjax, ball):
    Path("track.csv").write_text("precious")
    os.link(ball, "alias.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert memjax("fit", ball, "--value", "z", "-o", "track.csv").status == 1
    assert "overwrite an input" in memjax("fit", ball, "-o", "alias.csv").err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_file_cannot_send_escapes_to_the_terminal(memjax, write):
    run = memjax("fit", write("a\x1b[2J.csv", "t,\x1b]0;title\x07y", [0, 1], [0, 1]), "--value", "z")
    assert run.status == 1
    assert "\x1b" not in run.err and "\x07" not in run.err


def test_files_in_different_units_are_refused(memjax, write, ball):
    assert "'mm'" in memjax("fit", ball, write("b.csv", "t,y (mm)", *Film().shoot())).err


def test_a_users_system_is_simulated_and_its_prints_stay_off_standard_output(memjax, ball):
    argv = ["simulate", "--system", "own.py:Decay", "--start", "-2", "--set", "speed=0.5", "--truth"]
    run = memjax(*argv, "--json")
    ts, ys, truth, _ = np.transpose(run.json["rows"])
    np.testing.assert_allclose(truth, -2 * np.exp(-0.5 * ts), rtol=1e-4)
    assert np.std(ys - truth) == pytest.approx(0.01, rel=0.2)
    assert "loading" in run.err


def test_a_simulated_ball_is_written_as_a_table_that_repeats_with_its_seed(memjax):
    assert memjax("simulate", "--set", "noise=1e-6", "-o", "a.csv", "--figure", "a.svg").status == 0
    assert Path("a.csv").read_text() == memjax("simulate", "--set", "noise=1e-6").out
    ts, ys = np.loadtxt(io.StringIO(Path("a.csv").read_text()), delimiter=",", skiprows=1).T
    np.testing.assert_allclose(ys[:30], 1.5 - 9.81 * ts[:30] ** 2 / 2, atol=1e-5)
    assert memjax("simulate", "--seed", 1).out != memjax("simulate").out


def thermostat(ts):
    """A room that relaxes to 300 or to 285 at the rate 1e-3, and switches at 290 and 294."""
    rise, fall = 1e3 * np.log(10 / 6), 1e3 * np.log(9 / 5)
    phase = ts % (rise + fall)
    return np.where(phase < rise, 300 - 10 * np.exp(-phase / 1e3), 285 + 9 * np.exp((rise - phase) / 1e3))


@pytest.mark.parametrize(
    ("system", "signal", "expected"),
    [
        ("Thermostat", thermostat, {"low": (290, 0.2), "high": (294, 0.2), "rate": (1e-3, 3e-4)}),
        ("Neuron", lambda t: -40 - 30 * np.exp(-(t % 900) / 900), {"reset": (-70, 1), "threshold": (-51, 1)}),
        (
            "WallPendulum",
            lambda t: 0.3 * np.abs(np.cos(t / 400)),
            {"frequency": (1 / 400, 2e-4), "wall": (0, 0.03)},
        ),
    ],
)
def test_other_systems_start_at_the_scale_of_their_data(memjax, write, system, signal, expected):
    ts = np.arange(0, 8000.0, 10)
    write("a.csv", "t,y", ts, signal(ts))
    started = problem_of(f"fit a.csv --system {system}").model.system
    for name, (value, tolerance) in expected.items():
        assert float(getattr(started, name)) == pytest.approx(value, abs=tolerance)


@pytest.mark.parametrize("command", ["filter ball.csv", "fit ball.csv", "simulate"])
def test_a_saved_model_whose_sensor_is_code_is_sent_to_python(memjax, ball, command):
    flt = mj.MomentFilter(mj.BouncingBall(), mj.Likelihood(lambda y, x: -((y - x[0]) ** 2)))
    mj.save_model("model.json", flt, mj.Gaussian([1, 0], np.eye(2)))
    run = memjax(*command.split(), "--model", "model.json")
    assert (run.status, run.out) == (1, "")
    assert run.err.startswith("memjax: error: model.json: its sensor is a `Likelihood`") and "in Python" in run.err


def test_the_module_runs_and_keeps_its_cache_in_the_users_folder(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-m", "memjax", "fit", "absent.csv"],
        env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("memjax: error: absent.csv")
    assert (tmp_path / "memjax").is_dir()
