import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from memjax import MaxEntDensity, global_map
from memjax.maxent._basis import exponents

CENTER, FRAME = np.array([3.0, -1.0]), np.array([[2.0, 0.0], [1.0, 0.5]])


def wells(tilt=0.0, sharpness=1.0, lower=(-2, -3), upper=(2.5, 3)):
    """Build `exp(-sharpness ((a^2 - 1)^2 + (b - a / 2)^2) - tilt a)` for `z = (a, b)`, unnormalised."""
    terms = {(4, 0): 1, (2, 0): -1.75, (1, 1): -1, (0, 2): 1, (1, 0): tilt / sharpness}
    multipliers = sharpness * np.array([terms.get(tuple(powers), 0) for powers in exponents(2, 4)])
    arrays = (jnp.asarray(part, float) for part in (CENTER, FRAME, multipliers, lower, upper, sharpness))
    return MaxEntDensity(*arrays, ok=jnp.asarray(True), order=4, nodes=24)


def on_ridge(a):
    return CENTER + FRAME @ [a, a / 2]


def peak(tilt, sharpness=1.0):
    roots = np.roots([4, 0, -4, tilt / sharpness]).real
    return on_ridge(roots.min() if tilt > 0 else roots.max())


CASES = {
    "left peak": (wells(0.3), [peak(0.3)]),
    "right peak by a hair": (wells(-1e-4), [peak(-1e-4)]),
    "equal peaks": (wells(), [on_ridge(-1), on_ridge(1)]),
    "narrow peaks": (wells(0.01, 1e8), [peak(0.01, 1e8)]),
    "wide box": (wells(0.3, lower=(-300, -500), upper=(400, 500)), [peak(0.3)]),
    "face": (wells(0.3, lower=(-0.8, -3), upper=(2, 3)), [on_ridge(-0.8)]),
    "corner": (wells(lower=(1.5, 1), upper=(2, 3)), [CENTER + FRAME @ [1.5, 1]]),
}


@pytest.mark.parametrize("case", [name for name in CASES if name != "wide box"])
def test_the_fast_map_finds_the_highest_peak(case):
    density, peaks = CASES[case]
    assert min(np.abs(density.map() - point).max() for point in peaks) < 1e-8


def test_the_fast_map_has_the_gradient_of_the_peak_inside_and_on_a_face():
    def first_coordinate(inputs):
        density = wells()
        moved = {
            "multipliers": density.multipliers.at[0].set(inputs[0]),
            "lower": density.lower.at[0].set(inputs[1]),
        }
        return dataclasses.replace(density, **moved).map()[0]

    gradients = jax.jit(jax.vmap(jax.grad(first_coordinate)))(np.array([[0.3, -2], [0.3, -0.8]]))
    slope = (peak(0.3 + 1e-6)[0] - peak(0.3 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(gradients, [[slope, 0], [0, FRAME[0, 0]]], atol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_the_relaxation_certifies_the_highest_peak(case):
    density, peaks = CASES[case]
    found = global_map(density)
    assert found.certified
    assert min(np.abs(found.point - point).max() for point in peaks) < 1e-4
    highest = float(density.log_density(peaks[0]))
    assert found.log_density == pytest.approx(highest, abs=1e-6)
    assert highest - 1e-7 <= found.bound <= highest + 2e-6


def test_constraints_move_the_peak_to_where_a_dense_search_finds_it():
    density = wells(0.3)
    # Outside the disc of radius 2.8 about (3, -1), which holds both peaks.
    outside = {(2, 0): 1, (0, 2): 1, (1, 0): -6, (0, 1): 2, (0, 0): 10 - 2.8**2}
    found = global_map(density, constraints=[outside], degree=6)
    angles = np.linspace(0, 2 * np.pi, 200_001)
    circle = CENTER + 2.8 * np.stack([np.cos(angles), np.sin(angles)], -1)
    values = np.asarray(density.log_density(circle))
    assert found.certified
    np.testing.assert_allclose(found.point, circle[values.argmax()], atol=1e-3)
    assert found.log_density == pytest.approx(values.max(), abs=1e-6)


def test_a_bound_that_stays_loose_does_not_certify(monkeypatch):
    monkeypatch.setattr("memjax.maxent._relaxation._MAX_RELAXATIONS", 1)
    density, peaks = CASES["wide box"]
    found = global_map(density)
    assert not found.certified
    assert found.bound >= density.log_density(peaks[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": [{(1, 0): 1, (0, 0): -100}]}, "exclude every point"),
        ({"constraints": [{(1,): 1}]}, "tuple of 2"),
        ({"constraints": [{(1, 0): np.nan}]}, "finite"),
        ({"degree": 2}, "at least 4"),
        ({"degree": 40}, "limit"),
        ({"tolerance": 0}, "tolerance"),
    ],
)
def test_bad_problems_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        global_map(wells(), **options)


def test_a_failed_or_traced_density_is_refused():
    with pytest.raises(ValueError, match="not ok"):
        global_map(dataclasses.replace(wells(), ok=jnp.asarray(False)))
    with pytest.raises(TypeError, match="jit"):
        jax.jit(global_map)(wells())


def test_a_missing_solver_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "clarabel", None)
    with pytest.raises(ImportError, match="sdp"):
        global_map(wells())
