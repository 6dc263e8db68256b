"""Saved models come back as they were, and a bad file gets its cause."""

import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import memjax as mj

EXAMPLE = Path(__file__).with_name("model-version-1.json")
SECOND = EXAMPLE.with_name("model-version-2.json")
PRIOR = mj.Gaussian([1.5, 0], [[0.01, 0], [0, 0.04]])


class Spring(mj.AbstractSystem):
    gains: dict
    stiffness: jax.Array = mj.parameter(1.0, lower=0)
    power: int = eqx.field(static=True, default=1)

    def modes(self):
        return [mj.Mode(lambda t, x, u: jnp.array([x[1], -self.stiffness * x[0] ** self.power]))]


class Plain(mj.AbstractSystem):
    stiffness: jax.Array = mj.parameter(lower=0)
    power: int = eqx.field(static=True, default=1)

    modes = Spring.modes


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


def example():
    ball = mj.BouncingBall(gravity=6350, restitution=0.91, drag=0.38, diffusion=120, floor=-1845)
    sensor = mj.Sensor(lambda y, x: y + x[0], mj.Noise.gaussian(0.5), outlier_probability=0.005)
    return mj.MomentFilter(ball, sensor), mj.Gaussian([-584, -60], [[0.25, 0], [0, 225]])


def test_the_stored_example_loads_and_is_what_saving_writes(path):
    flt, prior, notes = mj.load_model(EXAMPLE)
    assert eqx.tree_equal(
        (flt.system, flt.sensor.noise, prior), (example()[0].system, mj.Noise.gaussian(0.5), example()[1])
    )
    assert flt.sensor.evaluate(jnp.array(3.0), jnp.array([4.0, 5.0])) == 7
    assert notes["command_line"]["axis"] == "down"
    mj.save_model(path, *example(), notes=notes)
    assert json.loads(path.read_text()) == json.loads(EXAMPLE.read_text())


def test_a_model_that_release_0_2_saved_opens_whole(path):
    system = mj.LaggedThermostat(
        low=58, high=61, off_level=20, on_level=90, rate=0.01, diffusion=0.05, lag=12, wander=0.3
    )
    sensor = mj.Sensor(lambda y, x: y - x[0], mj.Noise.student_t(0.2, 5), outlier_probability=0.01)
    prior = mj.Gaussian([59, 60, 0], np.diag([0.25, 1, 1]), mode_probabilities=[0.25, 0.75])
    flt, loaded, notes = mj.load_model(SECOND)
    assert eqx.tree_equal((flt.system, flt.sensor.noise, loaded), (system, sensor.noise, prior))
    assert flt.sensor.evaluate(jnp.array(3.0), jnp.array([4.0, 5.0, 6.0])) == -1
    assert (flt.sensor.outlier_probability, flt.parts, flt.max_step, notes) == (0.01, 12, 2.5, {"probe": "bath"})
    mj.save_model(path, flt, loaded, notes=notes)
    assert json.loads(path.read_text()) == json.loads(SECOND.read_text())


def test_a_released_model_still_filters():
    flt, prior, _ = mj.load_model(EXAMPLE)
    ts = np.arange(10) / 100
    # A free fall with linear drag, far above the floor.
    fallen = 6350 / 0.38 * ts + (60 - 6350 / 0.38) * -np.expm1(-0.38 * ts) / 0.38
    result = flt.run(prior, ts, 584 + fallen)
    assert result.ok
    np.testing.assert_allclose(result.mean[:, 0], -584 - fallen, atol=1e-3)


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (mj.BouncingBall, {"parts": 16}),
        (mj.BouncingBall, {"max_step": 0.01}),
        (mj.BouncingBall, {"method": "moment_ode", "order": 4, "sheets": 1, "box": ([0, -6], [3, 6])}),
        (mj.LaggedThermostat, {}),
    ],
)
def test_what_the_first_format_lacks_comes_back_from_the_second(path, system, options):
    size = len(system.state_names)
    flt, prior = mj.MomentFilter(system(), **options), mj.Gaussian(np.ones(size), np.eye(size))
    mj.save_model(path, flt, prior)
    assert json.loads(path.read_text())["version"] == 2
    assert eqx.tree_equal(tuple(mj.load_model(path)), (flt, prior, {}))


@pytest.mark.parametrize("system", [mj.PlanarBall, mj.WallPendulum, mj.Thermostat, mj.Neuron])
def test_every_built_in_system_and_option_comes_back(path, system):
    size = len(system.state_names)
    options = {"order": 4, "sheets": 1, "method": "grid", "nodes": 16, "solver": mj.LBFGS(history=3)}
    flt = mj.MomentFilter(system(diffusion=1 / 3), box=(-np.ones(size), np.ones(size)), **options)
    prior = mj.Gaussian(np.zeros(size), np.eye(size), mode_probabilities=[0.25, 0.75])
    mj.save_model(path, flt, prior)
    assert eqx.tree_equal(tuple(mj.load_model(path)), (flt, prior, {}))


@pytest.mark.parametrize(
    "make",
    [
        lambda: mj.Noise.gaussian([1, 2], correlation=[[1, 0.5], [0.5, 1]]),
        lambda: mj.Noise.student_t(0.3, 4),
        lambda: mj.Noise.from_moments([0.1, 0.05]),
        lambda: mj.Noise.from_moments([0, 0.0125, 0, 4.5625e-4]),
    ],
)
def test_every_kind_of_noise_keeps_its_density(path, make):
    noise = make()
    sensor = mj.Sensor(lambda y, x: y - 2 * x[: noise.size] + 1, noise)
    mj.save_model(path, mj.MomentFilter(mj.BouncingBall(), sensor), PRIOR)
    loaded, v = mj.load_model(path).filter.sensor, jnp.full(noise.size, 0.15)
    assert loaded.noise.log_density(v) == pytest.approx(float(noise.log_density(v)), abs=1e-3)
    np.testing.assert_allclose(loaded.evaluate(v, PRIOR.mean), sensor.evaluate(v, PRIOR.mean))


def test_a_max_entropy_prior_comes_back(path):
    prior = mj.MaxEntDensity.from_moments([0.4, 0.2], box=([0], [1]))
    mj.save_model(path, mj.MomentFilter(mj.Neuron()), prior)
    assert eqx.tree_equal(mj.load_model(path).prior, prior)


@pytest.mark.parametrize(
    "residual", [lambda y, x: y - x[0] ** 2, lambda y, x: y - jnp.round(x[0]), lambda y, x: 2 * y - x[0]]
)
def test_another_residual_must_be_given_again(path, residual):
    mj.save_model(path, mj.MomentFilter(mj.BouncingBall(), mj.Sensor(residual, mj.Noise.gaussian(1))), PRIOR)
    with pytest.raises(ValueError, match="`residual`"):
        mj.load_model(path)
    x = jnp.array([1.3, 0.0])
    assert mj.load_model(path, residual=residual).filter.sensor.residual(2.0, x) == residual(2.0, x)


def test_a_likelihood_is_saved_in_the_third_format_and_must_be_given_again(path):
    def counts(y, x):
        return y * x[0] - jnp.exp(x[0])

    sensor = mj.Likelihood(counts, lambda key, x: jax.random.poisson(key, jnp.exp(x[0])))
    flt = mj.MomentFilter(mj.BouncingBall(restitution=0.6), sensor, parts=4)
    mj.save_model(path, flt, PRIOR, notes={"cell": 7})
    assert json.loads(path.read_text())["version"] == 3
    with pytest.raises(ValueError, match=r"is a `Likelihood`.*`residual`"):
        mj.load_model(path)
    assert eqx.tree_equal(tuple(mj.load_model(path, residual=sensor)), (flt, PRIOR, {"cell": 7}))
    assert eqx.tree_equal(mj.load_model(path, residual=counts).filter.sensor, mj.Likelihood(counts))


def test_a_users_system_must_be_given_again(path):
    flt = mj.MomentFilter(Spring({"a": np.array([1.0, 2.0])}, 3.0))
    mj.save_model(path, flt, PRIOR)
    assert eqx.tree_equal(mj.load_model(path, system=Spring({"a": np.zeros(2)})).filter, flt)
    for system, cause in [
        (None, "not built in"),
        (mj.Neuron, "a model of 'Spring'"),
        (Spring, "Pass an instance"),
        (Spring({"a": np.zeros(3)}), "shape"),
        (Spring({"b": np.zeros(2)}), "has the parameters"),
        (Spring({"a": np.zeros(2)}, power=3), "power"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mj.load_model(path, system=system)
    mj.save_model(path, mj.MomentFilter(Plain(2.0, 3)), PRIOR)
    assert eqx.tree_equal(mj.load_model(path, system=Plain).filter.system, Plain(2.0, 3))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 4', "Upgrade memjax"),
        ('"version": 1', '"version": "1"', "damaged"),
        ("memjax-model", "other", "not a saved model"),
        ("}", "", "not JSON"),
        ('"prior"', '"lost"', "'prior' is missing"),
        ("0.91", "1.5", "`restitution`"),
        ("0.91", "NaN", "finite"),
        ("0.91", '"0.91"', "finite numbers"),
        ("0.91", "[0.9, 0.9]", "shape"),
        ('"BouncingBall"', '"os.system"', "not built in"),
        ('"order": 2', '"order": 3', "`order`"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(path, old, new, cause):
    path.write_text(EXAMPLE.read_text().replace(old, new, 1))
    with pytest.raises(ValueError, match=f"model.json: .*{cause}"):
        mj.load_model(path)


def test_any_entry_of_the_wrong_type_is_refused(path):
    data = json.loads(EXAMPLE.read_text())

    def entries(node):
        for key in node:
            yield node, key
            yield from entries(node[key]) if isinstance(node[key], dict) and key != "notes" else ()

    for node, key in list(entries(data)):
        good = node[key]
        for node[key] in ("text", [[]], {"a": 1}):
            path.write_text(json.dumps(data))
            if key == "notes" and node[key] == {"a": 1}:
                continue
            with pytest.raises(ValueError, match=r"model\.json"):
                mj.load_model(path)
        node[key] = good


def test_a_failed_save_leaves_the_old_file(path):
    path.write_text("precious")
    with pytest.raises(ValueError, match="`notes`"):
        mj.save_model(path, *example(), notes={"loss": float("nan")})
    assert path.read_text() == "precious"
