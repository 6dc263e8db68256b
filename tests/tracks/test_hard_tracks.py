"""Tracks that are no clean film of a ball, and the table of the bounces. Nothing here compiles."""

import numpy as np
import pytest
from scipy import integrate

import memjax as mj
from memjax.tracks.ball._bounces import measure_bounces
from tests.tracks.cyclers import read
from tests.tracks.films import Film, off_a_table, on_a_spring


def turning_points(restitution, count, seed):
    """Give the tops and the impacts of a drop from a height of 1, as clicked."""
    falls = (2 / 9.81) ** 0.5 * restitution ** np.arange(count)
    ts, ys = np.cumsum(np.repeat(falls, 2)) - falls[0], np.c_[9.81 * falls**2 / 2, np.zeros(count)].ravel()
    return ts, ys + 0.002 * np.random.default_rng(seed).normal(size=len(ys))


@pytest.mark.parametrize("unit", [1.0, -400.0])
@pytest.mark.parametrize(("every", "marks"), [(1, "tops and impacts"), (2, "tops")])
def test_clicks_at_the_turning_points_give_the_ball(unit, every, marks):
    ts, ys = turning_points(0.87, 9, seed=every)
    problem = read(mj.BouncingBall, ts[::every], 3 + unit * ys[::every])
    assert problem.sign == np.sign(unit) and f"but the {marks} of" in " ".join(problem.assumptions)
    assert float(problem.model.system.restitution) == pytest.approx(0.87, abs=0.01)
    assert float(problem.model.system.gravity) == pytest.approx(9.81 * abs(unit), rel=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_two_bad_clicks_go_and_the_good_rows_stay(seed):
    ts, ys = Film(rate=20.0, duration=1.1, noise=0.004, drag=0.0, seed=seed).shoot()
    bad = [4 + seed, 14 + seed]
    ys[bad] += [0.15, -0.12]
    track = read(mj.BouncingBall, ts, ys).tracks[0]
    assert np.flatnonzero(track.blank).tolist() == bad and len(track.ts) >= len(ts) - 1


def test_a_second_wall_is_named_and_no_frame_is_made_up():
    height, velocity, path = 0.5, 5.0, []
    for _ in range(30_000):
        height, velocity = height + 1e-4 * velocity, velocity - 9.81e-4
        if (height < 0 and velocity < 0) or (height > 0.8 and velocity > 0):
            velocity *= -0.97
        path.append(height)
    ys = np.array(path[::100]) + 0.001 * np.random.default_rng(0).normal(size=300)
    problem = read(mj.BouncingBall, np.arange(300) / 100, ys, lost_frames=True)
    assert "second wall" in " ".join(problem.warnings) and "lacks" not in " ".join(problem.assumptions)


def test_a_dead_landing_keeps_the_rest_that_shows_it():
    problem = read(mj.BouncingBall, *Film(restitution=0.0, drag=0.0, duration=1.2, held=0.2).shoot())
    assert float(problem.model.system.restitution) < 0.05 and problem.tracks[0].ts[-1] > 0.8
    assert float(problem.model.system.floor) == pytest.approx(0, abs=0.002)


def test_dropping_much_of_the_motion_draws_a_warning_and_a_clean_film_none():
    ts, ys = Film().shoot()
    assert read(mj.BouncingBall, ts, ys).warnings == []
    waved = np.r_[ys[:100], 0.6 + 0.4 * np.sin(np.arange(300) / 4)]
    assert "are left out" in read(mj.BouncingBall, np.arange(400) / 60, waved).warnings[0]


@pytest.mark.parametrize("drag", [0.0, 0.6])
def test_the_bounces_and_the_textbooks_gap_are_those_of_the_exact_flight(drag):
    def floor(t, x):
        return x[0]

    floor.terminal, floor.direction = True, -1
    ts, ys, state, impacts, speeds, tops = np.arange(0, 2.5, 0.005), [], [1.5, 0], [0.0], [], []
    while len(ys) < len(ts):
        arc = integrate.solve_ivp(
            lambda t, x: [x[1], -9.81 - drag * x[1]],
            (impacts[-1], 9),
            state,
            events=floor,
            dense_output=True,
            rtol=1e-9,
        )
        ys += [arc.sol(t)[0] for t in ts[len(ys) :] if t < arc.t[-1]]
        tops.append(arc.sol(np.linspace(arc.t[0], arc.t[-1], 2000))[0].max())
        impacts, speeds, state = [*impacts, arc.t[-1]], [*speeds, -arc.y[1, -1]], [0, -0.9 * arc.y[1, -1]]
    ball = {"gravity": 9.81, "drag": drag, "quadratic_drag": 0.0, "restitution": 0.9}
    found = measure_bounces(ts, np.array(ys), np.array(impacts[1:-1]), ball)
    np.testing.assert_allclose(found.times, impacts[1:-1], atol=1e-4)
    np.testing.assert_allclose(found.speeds_before, speeds[:-1], rtol=1e-3)
    np.testing.assert_allclose(found.restitutions, 0.9, atol=1e-3)
    np.testing.assert_allclose(found.height_ratio_roots[:2], np.sqrt(np.divide(tops[1:3], tops[:2])), atol=1e-3)
    assert found.drag_gap == pytest.approx(0.9 - found.textbook, abs=1e-3)
    assert ("the fitted drag alone makes a gap" in str(found)) == (drag > 0)


@pytest.mark.parametrize(("bounces", "depth", "unit"), [(1, 0.3, 1.0), (1, 3.0, -500.0), (3, 0.75, 1.0), (2, 0.1, 1.0)])
def test_the_bounces_on_a_table_are_used_and_the_fall_past_its_edge_is_not(bounces, depth, unit):
    ts, ys = off_a_table(bounces, depth)
    problem = read(mj.BouncingBall, ts, unit * ys)
    assert float(problem.model.system.restitution) == pytest.approx(0.85, abs=0.02)
    assert problem.tracks[0].arcs.bounces == bounces and problem.tracks[0].ts[0] == ts[0]
    assert (problem.tracks[0].ys / unit).min() > -0.005
    assert "falls past the floor" in " ".join(problem.assumptions) and not problem.warnings


@pytest.mark.parametrize(
    ("rate", "contact", "noise", "unit"), [(500, 0.018, 0.0, 1.0), (300, 0.04, 1e-4, -1e3), (240, 0.02, 1e-3, 1.0)]
)
def test_soft_contacts_are_left_out_and_take_no_time(rate, contact, noise, unit):
    ts, ys = on_a_spring(rate, contact, noise=noise)
    problem = read(mj.BouncingBall, ts, unit * ys)
    system, track = problem.model.system, problem.tracks[0]
    assert float(system.restitution) == pytest.approx(0.75, abs=0.01)
    assert float(system.gravity) == pytest.approx(9.81 * abs(unit), rel=0.01)
    assert track.paused[-1] == pytest.approx(track.arcs.bounces * contact, rel=0.2)
    assert (
        np.nanmin(track.ys / unit) > -0.005
        and len(track.ts) <= 1024
        and "soft contacts" in " ".join(problem.assumptions)
    )
    assert problem.bounds["sensor.noise.std"] == pytest.approx(1e-4 * abs(unit), rel=0.1)


@pytest.mark.parametrize("changes", [{"noise": 0.0}, {"noise": 0.0, "diffusion": 0.3}, {"repeats": 0.1}], ids=str)
def test_instant_bounces_are_no_soft_contacts(changes):
    assert not read(mj.BouncingBall, *Film(rate=200.0, duration=1.8, **changes).shoot()).tracks[0].paused.any()


def test_a_dense_film_is_thinned_before_the_search(monkeypatch):
    monkeypatch.setattr("memjax.tracks.ball._mend._SEARCHED_ROWS", 300)
    problem = read(mj.BouncingBall, *Film(rate=20_000.0, duration=1.5).shoot())
    assert len(problem.tracks[0].arcs.ts) == 300 and "one row in 100" in " ".join(problem.assumptions)
    assert float(problem.model.system.restitution) == pytest.approx(0.8, abs=0.02)
