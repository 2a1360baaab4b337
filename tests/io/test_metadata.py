"""Names, what a reduced model remembers, and whole reductions in files."""

import copy
import csv
import dataclasses
import functools
import json
import pathlib
import pickle
import re
import zipfile

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import optax
import pytest

import jaxmor as jm
from jaxmor._io import csv_header, find_model, read_ports
from jaxmor._model import check_inputs, given_names, names_of, rebuild, remember, validity_of

FIXTURE = pathlib.Path(__file__).parent / "fixtures" / "version3.jaxmor"
ONE, TS = np.ones((1, 1)), np.linspace(0, 1, 5)
LAG = jm.first_order(jm.affine((-jm.parameter(0), ONE)), ONE, ONE)
BOXED = remember(LAG, (0.1, 10), np.array([[1.0], [2.0]]), np.array([[-1.0], [1.0]]), 1e-3)
ODD = "_a $\\frac$ }%&#^~<b>"


def rod(n=20):
    """`E x' = (T - p F) x + B u`."""
    T = n**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    F, E = np.diag(1.0 * (np.arange(n) > n // 5)), np.diag(np.linspace(1, 2, n))
    return T, F, E, np.ones(n), np.eye(n)[[3, -5]]


def named_rod():
    T, F, E, B, C = rod()
    system = jm.first_order(jm.affine((1, T), (-jm.parameter(0), F)), B, C, E=E)
    return system.named("heater", ["near", "far"], "film")


@pytest.fixture(scope="module")
def reduction():
    return jm.reduce(named_rod(), error=1e-3, p=(1, 2), band=(0.1, 100))


def outside(match="outside the range"):
    return pytest.warns(jm.AccuracyWarning, match=match)


def manifest_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("jaxmor.json"))


def test_a_reduced_model_remembers_through_a_file_and_prints_it(reduction, tmp_path):
    jm.save(tmp_path / "rom", reduction)
    rom = jm.load(tmp_path / "rom")
    assert repr(rom) == repr(reduction.rom) and repr(rom).splitlines()[3:] == [
        "  inputs      u[0] = heater",
        "  outputs     y[0] = near, y[1] = far",
        "  parameters  p[0] = film",
        "  band        0.1 to 100 rad/s",
        "  box         film from 1 to 2",
        f"  error       {reduction.error_estimate:.1e} of the peak",
    ]
    assert re.search("film from 1 to 2.*output '(near|far)' is off", repr(reduction), re.DOTALL)
    with outside("parameter 'film' reaches 3000, outside the range 1 to 2"):
        jm.to_numpy(rom, 3000)
    lower = reduction.truncate(2).rom
    assert "film from 1 to 2" in repr(lower) and "error" not in repr(lower)


def test_a_reduced_model_remembers_under_grad():
    def gain(scale):
        rom = jm.reduce(rebuild(LAG, B=scale * ONE), order=1, p=(1, 2)).rom
        with outside():
            return rom.transfer(0.0, 4.0).real.sum()

    assert jax.grad(gain)(1.0) == pytest.approx(1 / 4)


USES = {
    "transfer": lambda rom, p: rom.transfer(0.0, p),
    "simulate": lambda rom, p: jm.simulate(rom, np.ones(5), TS, p),
    "poles": jm.poles,
    "is_stable": jm.is_stable,
    "is_passive": jm.is_passive,
    "to_numpy": jm.to_numpy,
    "to_scipy": jm.to_scipy,
    "copies": lambda rom, p: jm.poles(pickle.loads(pickle.dumps(copy.deepcopy(rom))), p),
    "renamed": lambda rom, p: jm.poles(rom.named("u").with_solver("dense"), p),
}


@pytest.mark.parametrize("use", USES)
def test_a_use_outside_the_box_warns_once_at_the_caller(use):
    for edge in (1 - 1e-15, float(np.nextafter(np.float32(2), 3))):
        USES[use](BOXED, edge)
    for p in (0.9999, 2.0001):
        with outside(rf"p\[0\] reaches {p}") as caught:
            USES[use](BOXED, p)
        assert [warning.filename for warning in caught] == [__file__]


def test_the_slack_follows_each_end_of_a_box_over_decades():
    rom = remember(LAG, box=np.array([[1e-9], [1e3]]))
    with outside():
        jm.to_numpy(rom, 0.9e-9)
    jm.to_numpy(remember(LAG, box=np.array([[0.0], [1.0]])), 0.3 - 0.1 - 0.2)


def test_a_traced_parameter_is_checked_when_the_program_runs():
    def gain(p):
        return BOXED.transfer(0.0, p).real.sum()

    slopes = jax.jit(jax.vmap(jax.grad(gain)))
    assert np.allclose(slopes(jnp.array([1.0, 2.0])), [-1, -1 / 4])
    with outside("reaches 4"):
        assert np.allclose(slopes(jnp.array([1.0, 4.0])), [-1, -1 / 16])
    # An effect would take every call off JAX's quick path.
    assert not jax.make_jaxpr(gain)(1.0).effects
    with outside() as caught:
        jax.grad(lambda p: jm.poles(BOXED, p).real.sum())(3.0)
    assert len(caught) == 1


def test_an_input_outside_its_range_warns_unless_the_model_is_linear():
    jm.simulate(BOXED, np.full(5, 1e6), TS, 1.0)
    cubic = jm.first_order(-ONE, ONE, ONE, H=[jm.kronecker(-ONE, 3)]).named("force")
    rom, size = remember(cubic, inputs=np.array([[-1.0], [2.0]])), np.array(1.0)

    def u(t):
        return size * jnp.sin(4 * np.pi * t)  # It is zero at all of TS.

    assert "input range force from -1 to 2" in repr(rom)
    jm.simulate(rom, u, TS, dt=0.1)
    size = np.array(1.5)
    with outside("input 'force' reaches -1.49.*range -1 to 2"):
        jm.simulate(rom, u, TS, dt=0.1)
    assert jm.time_error(cubic, rom, u, TS, dt=0.1).e_max == 0
    with outside("reaches 3"):
        jax.jit(lambda u: check_inputs(rom, u, u.sum()))(jnp.array([[0.0], [3.0]]))


def test_amplitude_becomes_the_input_range():
    cubic = jm.first_order(-ONE, ONE, ONE, H=[jm.kronecker(-ONE, 3)])
    rom = jm.reduce(cubic, order=1, amplitude=0.5).rom
    assert validity_of(rom).inputs.tolist() == [[-0.5], [0.5]]
    assert "small signals" in repr(remember(cubic, error=0.1)) and "small" not in repr(rom)


def test_transformations_keep_the_ranges_and_drop_the_error():
    other = remember(LAG, (1, 5), np.array([[3.0], [4.0]]), None, 0.1)
    same = jax.jit(lambda system: system)
    boxes = [validity_of(same(rom)).box.tolist() for rom in (BOXED, other)]
    assert boxes == [[[1], [2]], [[3], [4]]]

    def gain(rom, p):
        return rom.transfer(0.0, p).real.sum()

    rom, optimizer = BOXED.named("heater"), optax.adam(0.1)
    updates, _ = optimizer.update(jax.grad(gain)(rom, 1.5), optimizer.init(rom))
    tuned = optax.apply_updates(rom, updates)
    assert gain(tuned, 1.5) != gain(rom, 1.5) and validity_of(tuned).box.tolist() == [[1], [2]]
    assert "heater" in repr(tuned) and "error" not in repr(tuned)

    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), BOXED, other)
    assert np.allclose(jax.vmap(gain)(both, jnp.array([2.0, 4.0])), [1 / 2, 1 / 4])
    with outside("reaches 2, outside the range 3 to 4"):
        jax.block_until_ready(jax.vmap(gain, (0, None))(both, 2.0))
    for transformed in jax.jit(gain), jax.grad(gain), jax.jit(jax.value_and_grad(gain, 1)):
        with outside("reaches 7, outside the range 3 to 4"):
            jax.block_until_ready(transformed(other, 7.0))


def test_other_names_and_ranges_compile_nothing():
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    for use in "transfer", "simulate":
        USES[use](BOXED, 1.5)
    jax.monitoring.register_event_duration_secs_listener(listen)
    for use in "transfer", "simulate":
        USES[use](remember(LAG, (2, 3), np.array([[0.0], [9.0]])).named("a", "b", "c"), 1.5)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not seen


def test_names_survive_and_have_defaults(reduction):
    system, names = named_rod(), (("heater",), ("near", "far"), ("film",))
    at_points = functools.partial(jm.reduce, points=jm.log_points(1, 9, 4, p=(1, 2)), order=2)
    for model in (
        jm.project(system, reduction.V),
        system.with_solver("sparse"),
        jax.eval_shape(lambda system: at_points(system).rom, system),
    ):
        assert given_names(model) == names
    assert names_of(rebuild(system, C=np.ones(20))) == (("heater",), ("y0",), ("film",))
    assert names_of(system.named([], parameters=np.array(["h"]))) == (("u0",), names[1], ("h",))


@pytest.mark.parametrize(
    "names, error, message",
    [
        ({"inputs": ["a", "b"]}, ValueError, "`inputs` has 2 name.*1 input"),
        ({"parameters": ["a", "b"]}, ValueError, "`parameters` has 2 name"),
        ({"outputs": [1]}, TypeError, "`outputs` must be a list of strings"),
        ({"outputs": {"a"}}, TypeError, "`outputs` must be a list of strings"),
        ({"inputs": "a\nb"}, ValueError, "one line"),
        ({"inputs": "\ud800"}, ValueError, "one line"),
        ({"inputs": " "}, ValueError, "one line"),
        ({"inputs": "y0"}, ValueError, "'y0' is 2 times in `inputs` and `outputs`"),
    ],
)
def test_bad_names(names, error, message):
    with pytest.raises(error, match=message):
        LAG.named(**names)


def test_names_stay_text_in_latex_and_csv():
    latex = LAG.named(ODD)._repr_latex_()
    assert r"u[0] = }{\_}\text{a }{\$}{\backslash}\text{frac}{\$}\text{ }{\}}{\%}{\&}" in latex
    bare = re.sub(r"\\[{}$]", "", latex)
    assert bare.count("{") == bare.count("}") and bare.count("$") == 4 and "<" not in bare
    names = ['a,"b";c', "=1+1", " @x", "Δt"]
    assert next(csv.reader([csv_header(names)])) == ['a,"b";c', "'=1+1", "' @x", "Δt"]


def test_names_stay_text_in_plots():
    figure = matplotlib.figure.Figure()
    axes, system = figure.subplots(4), LAG.named("$u$", ODD, "$\\h$")
    jm.plot.bode(system, omega=[1, 2], p=1.0, axes=axes[:1])
    jm.plot.error_map(system, system, [1, 2], [1, 2], ax=axes[1])
    result = jm.time_error(system, system, np.ones(5), TS, 1.0)
    two = dataclasses.replace(result, y=np.ones((5, 2)), y_rom=np.zeros((5, 2)))
    names = result.names._replace(outputs=(ODD, "b"))
    jm.plot.time_response(dataclasses.replace(two, names=names), axes=axes[2:])
    figure.draw_without_rendering()  # Unknown commands in mathematics would raise here.
    texts = axes[0].yaxis.label, axes[1].yaxis.label, axes[2].get_legend().get_texts()[2]
    shown = [text.get_text().replace(r"\$", "$").strip() for text in texts]
    assert shown == [f"|{ODD} / $u$|", "parameter '$\\h$'", ODD]
    assert result.names.outputs == (ODD,)


def test_the_newest_version_is_written(tmp_path):
    for system in [LAG, BOXED, LAG.named(ODD)]:
        jm.save(tmp_path / "a", system)
        assert manifest_of(tmp_path / "a")["version"] == 4
        assert repr(jm.load(tmp_path / "a")) == repr(system)


def test_a_whole_reduction_comes_back(reduction, tmp_path):
    points = jm.Points([1j, 2j], mu=[3, 4], p=[1, 2], b=np.ones((2, 1, 2)), directions="all")
    steps = jax.tree.map(lambda x: np.stack([x, 2 * x, 3 * x]), points)
    tuned = dataclasses.replace(
        reduction, points=points, point_history=steps, loss_history=np.array([1, np.inf, 0.5])
    )
    for given in reduction, tuned:
        jm.save(tmp_path / "all", given, bases=True)
        loaded = jm.load(tmp_path / "all")
        assert repr(loaded) == repr(given) and repr(loaded.rom) == repr(given.rom)
        for key in ("V", "W", "singular_values", "points", "weights", "point_history"):
            jax.tree.map(np.testing.assert_array_equal, getattr(loaded, key), getattr(given, key))
    assert find_model(tmp_path / "all", None, read_ports(None, None, None)).system.order < 20
    with pytest.raises(ValueError, match="not from `interpolate`, `load`"):
        loaded.truncate(2)
    with pytest.raises(TypeError, match="`bases` needs the `Reduction`"):
        jm.save(tmp_path / "all", reduction.rom, bases=True)
    with pytest.raises(ValueError, match=".mat file cannot hold `bases`"):
        jm.save(tmp_path / "all.mat", reduction, bases=True, p=1)


def test_version_3_file():
    """It holds a reduction of `named_rod`, and must never be written again."""
    result, (T, F, E, B, _) = jm.load(FIXTURE), rod()
    V, W, x0 = np.asarray(result.V), np.asarray(result.W), np.cos(np.arange(20.0))
    assert np.allclose(result.project(x0), np.linalg.solve(W.T @ E @ V, W.T @ E @ x0))
    small = jm.to_numpy(result.rom, 1.5)
    field = result.reconstruct(np.linalg.solve(-small["A"], small["B"]).T)
    exact = np.linalg.solve(1.5 * F - T, B)
    assert field.shape == (1, 20) and np.abs(field - exact).max() < 1e-2 * exact.max()
    known = validity_of(result.rom)
    assert (known.band, known.box.tolist()) == ((0.1, 100), [[1], [2]])
    assert 0 < known.error == result.error_estimate <= 1e-3 and result.converged
    assert names_of(result.rom) == (("heater",), ("near", "far"), ("film",))


def test_reconstruct_takes_batches_and_derivatives():
    reduction = jm.reduce(named_rod(), jm.log_points(0.1, 100, 9, p=(1, 2)), 4)
    V = np.asarray(reduction.V)
    x = np.random.default_rng(0).standard_normal((2, 3, V.shape[1]))
    assert np.allclose(reduction.project(reduction.reconstruct(x)[1]), x[1])
    assert np.allclose(jax.jacfwd(reduction.reconstruct)(x[0, 0]), V)
    with pytest.raises(ValueError, match=f"`x` must have {V.shape[1]} values"):
        reduction.reconstruct(np.ones(20))


@pytest.mark.parametrize(
    "keys, value, message",
    [
        ("names", 3, "`manifest.names` must be an object"),
        ("names.inputs", ["a", "b"], "`manifest.names` does not fit .`inputs` has 2 name"),
        ("names.inputs", ["a\0"], "one line of text"),
        ("validity.box", [[2, 1]], r"box\[0\]` must be a lower and then an upper end"),
        ("validity.box", [[1, 2]] * 2, "box` must be a list of 1"),
        ("validity.box", [], "box` must be a list of 1"),
        ("validity.inputs", [[0, "1"]], "must be a finite number"),
        ("validity.band", [-1, 1], "not negative"),
        ("validity.error", float("nan"), "error` must be a finite number"),
        ("reduction.W", "arrays/0.npy", "reduction.W` cannot be"),
        ("reduction.stable", "yes", "true or false"),
        ("reduction.facts", [["a"]], "a list of 2"),
        ("reduction.points.p", "arrays/0.npy", "points.p` cannot be"),
        ("reduction.points.sigma", None, "sigma` must be a string"),
    ],
)
def test_a_damaged_manifest_names_the_place(keys, value, message, tmp_path):
    manifest, (*path, last) = manifest_of(FIXTURE), keys.split(".")
    functools.reduce(dict.__getitem__, path, manifest)[last] = value
    with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile(tmp_path / "bad", "w") as new:
        for name in old.namelist():
            new.writestr(name, json.dumps(manifest) if name == "jaxmor.json" else old.read(name))
    with pytest.raises(ValueError, match=f"Cannot load .*{message}"):
        jm.load(tmp_path / "bad")
