"""Traced programs on disk: found again by a new process, and never stale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive

import memjax as mj
from memjax.compiling._effort import Effort
from memjax.compiling._store import _key, kept
from memjax.filtering._engine import Engine
from memjax.filtering._filter import outline
from memjax.filtering.batch._chunks import _slot

PRIOR, TS, YS = mj.Gaussian([1.0], [[0.04]]), np.array([0.5, 1.0]), np.array([0.7, 0.3])
SENSOR = mj.Sensor(lambda y, x: y - x[0], mj.Noise.gaussian(0.1))
RATE = 1.0


def system(drift=lambda t, x, u: -RATE * x, diffusion=None, jumps=(), upper=2.0):
    class System(mj.AbstractSystem):
        unused: jax.Array = mj.parameter(1.0, upper=upper)

        def modes(self):
            return [mj.Mode(drift, diffusion, jumps)] * (1 + bool(jumps))

    return System()


def key(model=None, sensor=SENSOR, prior=PRIOR, ys=YS, **options):
    flt = mj.MomentFilter(system() if model is None else model, sensor, **options)
    series = mj.MomentFilter(system())._series(PRIOR, TS[: len(ys)], ys, 0.0, None, None)
    leaves, structure = jax.tree.flatten((flt, prior, series))
    return _key(lambda *xs: outline(*structure.unflatten(xs)), "run", leaves)


def with_slope(slope):
    function = jax.custom_jvp(jnp.sin)
    function.defjvps(lambda step, _, x: slope * step)
    return system(lambda t, x, u: function(x))


def jumping(trigger=None, **options):
    return system(jumps=[mj.Jump(trigger or mj.Plane([1.0]), **options)])


@pytest.mark.filterwarnings("ignore:The closed form ignores")
def test_every_change_to_a_model_or_its_options_changes_the_key():
    table, noise = np.linspace(0, 1, 5000), SENSOR.noise
    changes = [
        lambda: key(),
        lambda: key(system(lambda t, x, u: -1.0000000001 * x)),
        lambda: key(system(lambda t, x, u: jax.nn.relu(x))),
        lambda: key(system(lambda t, x, u: jax.nn.softplus(x))),
        lambda: key(system(lambda t, x, u: x - t)),
        lambda: key(system(lambda t, x, u: t - x)),
        lambda: key(system(lambda t, x, u: jnp.interp(x, table, table))),
        lambda: key(system(lambda t, x, u: jnp.interp(x, table, np.where(table == table[2500], 0, table)))),
        lambda: key(system(diffusion=lambda t, x, u: x)),
        lambda: key(system(upper=3.0)),
        lambda: key(with_slope(1.0)),
        lambda: key(with_slope(2.0)),
        lambda: key(jumping()),
        lambda: key(jumping(to=1)),
        lambda: key(jumping(reset=lambda t, x, u: x.at[0].add(1))),
        lambda: key(jumping(reset=lambda t, x, u, noise: x + noise, noise_size=1)),
        lambda: key(jumping(when=lambda t, x, u: t)),
        lambda: key(jumping(mj.Plane([1.0], 0.1))),
        lambda: key(jumping(mj.Plane([1.0], lambda t, u: t))),
        lambda: key(jumping(mj.Plane([1.0], diffusive=True))),
        lambda: key(jumping(mj.Surface(lambda t, x, u: x[0]))),
        lambda: key(jumping(mj.Rate(lambda t, x, u: x[0]))),
        lambda: key(jumping(mj.At([0.1]))),
        lambda: key(jumping(mj.At([0.2]))),
        lambda: key(jumping(), mj.Sensor(lambda y, x, *, mode: y - x[0] - mode, noise)),
        lambda: key(jumping(), mj.Sensor(lambda y, x, *, mode: y - x[0] - 2 * mode, noise)),
        lambda: key(sensor=mj.Sensor(lambda y, x: y + x[0], noise)),
        lambda: key(sensor=mj.Sensor(SENSOR.residual, mj.Noise.student_t(0.1, 3))),
        lambda: key(sensor=mj.Likelihood(lambda y, x: y - x[0])),
        lambda: key(sensor=mj.Likelihood(lambda y, x: jax.scipy.stats.poisson.logpmf(y, x[0]))),
        lambda: key(prior=mj.Gaussian([1.0], [[0.04]], mode_probabilities=[1.0])),
        lambda: key(ys=YS[:1]),
        lambda: key(method="grid"),
        lambda: key(order=4),
        lambda: key(sheets=3),
        lambda: key(solver=mj.Newton(max_steps=3)),
        lambda: key(solver=mj.Newton()),
    ]
    keys = [change() for change in changes]
    assert len(set(keys)) == len(keys) and keys == [change() for change in changes]
    assert key(prior=mj.Gaussian([2.0], [[1.0]]), ys=YS + 1) == keys[0]
    with jax.default_matmul_precision("highest"):
        assert key() != keys[0]


def test_code_that_a_trace_does_not_show_has_no_key():
    backwards, foreign = jax.custom_vjp(jnp.sin), Primitive("sin")
    backwards.defvjp(lambda x: (jnp.sin(x), None), lambda _, pull: (pull,))
    foreign.def_abstract_eval(lambda x: x)
    for function in (backwards, foreign.bind, lambda x: jax.pure_callback(np.sin, x, x)):
        with pytest.raises(TypeError, match="cannot be described"):
            key(system(lambda t, x, u, function=function: function(x)))
    with pytest.raises(TypeError, match="cannot be described"):
        key(jumping(type("Own", (mj.Plane,), {})([1.0])))


def test_a_damaged_program_is_traced_again_and_one_that_cannot_be_kept_still_runs(cache):
    traces, xs = [], np.ones((3, 500))

    def summed(xs):
        traces.append(1)
        return {"sum": jax.lax.scan(lambda total, x: (total + x, None), 0 * xs[0], xs)[0]}

    def count(function=summed, outline=lambda xs: xs):
        np.testing.assert_array_equal(kept(function, outline, function.__name__, xs)(xs)["sum"], 3)
        return len(traces)

    assert [count(), count()] == [1, 1]
    (entry,) = cache.glob("memjax-traced/*")
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [count(), count()] == [2, 2]
    assert count(outline=lambda xs: object()) == 3
    count(lambda xs: {"sum": jax.pure_callback(lambda xs: xs.sum(0), xs[0], xs)})
    assert list(cache.glob("memjax-traced/*")) == [entry]
    widths = [Effort(jax.make_jaxpr(f)(xs).jaxpr)._width for f in (summed, kept(summed, lambda xs: xs, "summed", xs))]
    assert widths[0] == widths[1] > 100


def test_a_new_process_traces_no_filter_unless_a_global_has_changed(cache, monkeypatch):
    traces, step, flt = [], Engine.step, mj.MomentFilter(system(), SENSOR)
    monkeypatch.setattr(Engine, "step", lambda *arguments: traces.append(1) or step(*arguments))

    def jobs():
        result = flt.run(PRIOR, TS, YS, t0=0.0)
        batch = mj.run_batch(flt, PRIOR, TS, [YS, YS], t0=0.0, keep="mean")
        return result, flt.step(result.belief[0], 0.5, YS[1]), batch

    first, count = jobs(), len(traces)
    jax.clear_caches()
    _slot.cache_clear()
    jax.tree.map(np.testing.assert_array_equal, jobs(), first)
    assert len(traces) == count > 0

    # This process still holds a trace with the old rate, which must not be stored under the new key.
    jax.jit(lambda ys: flt.run(PRIOR, TS, ys, t0=0.0)).trace(YS)
    monkeypatch.setitem(globals(), "RATE", 2.0)
    _slot.cache_clear()
    mean, variance = np.exp(-1), 0.04 * np.exp(-2)
    found = mj.run_batch(flt, PRIOR, TS, [YS, YS], t0=0.0, keep="mean").mean[0, 0, 0]
    assert found == pytest.approx(mean + variance / (variance + 0.01) * (YS[0] - mean), rel=1e-3)
