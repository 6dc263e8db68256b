"""How hard a program is compiled, and the care of the cache."""

import gc
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from memjax.compiling._cache import prune
from memjax.compiling._effort import _LONG, Effort, Program
from memjax.compiling._region import NoForwardMode, along, compiled


@pytest.fixture(autouse=True)
def as_users_have_it(optimised, monkeypatch):
    """Leave the choice of the program to the work that is counted."""
    monkeypatch.setattr("memjax.compiling._effort._LONG", _LONG)


def summed(xs):
    return jax.lax.scan(lambda total, x: (total + jnp.sin(x), None), jnp.zeros(xs.shape[1]), xs)[0]


def effort(width):
    return Effort(jax.make_jaxpr(summed)(np.zeros((3, width))).jaxpr)


def test_a_job_is_optimised_if_it_is_long_wide_or_repeated():
    assert effort(10).is_short(10**4) and not effort(10).is_short(10**7) and not effort(1000).is_short(10**4)
    repeated, in_parts = effort(10), effort(10)
    assert [repeated.is_short(1) for _ in range(5)] == [True, True, True, False, False]
    assert all(in_parts.is_short(1, whole=False) for _ in range(100))


def test_both_programs_come_from_one_trace_and_serve_inside_jit():
    traces, xs = [], np.arange(6.0).reshape(3, 2)

    @compiled
    def function(scale, xs):
        traces.append(1)
        return scale * summed(xs)

    for result in [*(function(2, xs) for _ in range(5)), jax.jit(lambda: function(2, xs))()]:
        np.testing.assert_allclose(result, 2 * np.sin(xs).sum(0))
    assert len(traces) == 1 and gc.isenabled()


def test_a_derivative_along_a_direction_passes_through_a_compiled_function_but_no_custom_vjp():
    xs, direction = np.arange(6.0).reshape(3, 2), np.linspace(1, 2, 6).reshape(3, 2)
    np.testing.assert_allclose(along(compiled(summed), xs, direction)[1], (np.cos(xs) * direction).sum(0))
    backwards = jax.custom_vjp(lambda xs: xs)
    backwards.defvjp(lambda xs: (xs, None), lambda _, pull: (pull,))
    with pytest.raises(NoForwardMode):
        along(compiled(lambda xs: summed(backwards(xs))), xs, direction)


def test_a_damaged_entry_is_written_anew(cache):
    xs = np.ones((3, 2))

    def run():
        program = Program(lambda xs: summed(xs), (xs,), on_cpu=True).compiled(1, whole=True)
        np.testing.assert_allclose(program(xs), np.sin(xs).sum(0))

    run()
    (entry,) = cache.glob("*lambda*-cache")
    entry.write_bytes(damaged := entry.read_bytes()[:50])
    run()
    assert len(entry.read_bytes()) > len(damaged)


def test_pruning_keeps_the_newest_entries_and_other_files(tmp_path):
    (tmp_path / "memjax-traced").mkdir()
    files = [tmp_path / name for name in ("notes.txt", "memjax-traced/traced-0", "a-cache", "b-cache", "c-cache")]
    for age, file in enumerate(files):
        file.write_bytes(bytes(10))
        os.utime(file, (age, age))
    prune(tmp_path, 25)
    assert [file.exists() for file in files] == [True, False, False, True, True]
