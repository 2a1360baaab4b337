"""`elements` in native files."""

import collections
import functools
import json
import pathlib
import zipfile

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmor as jm
from jaxmor._io import provide_functions
from jaxmor._io.native import functions
from jaxmor._model import Motion, forces

FIXTURE = pathlib.Path(__file__).parent / "fixtures" / "version3_elements.jaxmor"
Spring = collections.namedtuple("Spring", "k sides")
DOFS, STIFFNESS = np.array([[-1, 0], [0, 1], [1, 2]]), np.array([1.0, 2, 3])
V = np.array([[1.0, 0], [2, 1], [0, 3]])


def spring(x, data):
    return data["law"].k * data["law"].sides[0] * jnp.cosh(x[1] - x[0])


def damper(x, v, data):
    return jnp.tanh(v[1] - v[0]) * jnp.array([-1, 1]) * (1 + x[1] ** 2)


FUNCTIONS = {"spring": spring, "damper": damper}


def chain():
    data = {"law": Spring(STIFFNESS, [np.array([2, 2, 2]), (np.ones(3, bool), None)])}
    H = [
        jm.elements(DOFS, data, energy=spring, coefficient=jm.parameter(0)),
        jm.elements(DOFS, None, force=damper, velocity=True),
    ]
    return jm.second_order(np.eye(3), None, None, np.ones(3), np.ones(3), H=H)


def check(system, basis):
    """Against the forces of the chain, written out with NumPy."""
    x, v = np.random.default_rng(0).standard_normal((2, system.order))
    L, p = (np.eye(3) - np.eye(3, k=-1)) @ basis, np.array([0.7])
    exact = L.T @ (1.4 * STIFFNESS * np.sinh(L @ x) + np.tanh(L @ v) * (1 + (basis @ x) ** 2))
    stiffness, damping = system.K(0.0, p), system.K(1j, p).imag
    rest = forces.force(system, Motion(jnp.asarray(x), None, jnp.asarray(v)), p)
    assert np.allclose(stiffness @ x + damping @ v - rest, exact, rtol=1e-12)


def test_elements_come_back_and_are_not_exported(tmp_path):
    jm.save(tmp_path / "a", system := chain())
    check(loaded := jm.load(tmp_path / "a", functions=FUNCTIONS), np.eye(3))
    assert repr(loaded) == repr(system)
    jm.save(tmp_path / "b", jm.project(loaded, V))
    check(jm.load(tmp_path / "b", functions=FUNCTIONS), V)
    with pytest.raises(ValueError, match="`spring` on 3 element.*no C is written"):
        jm.export(tmp_path / "a.c", loaded, dt=0.1)
    odd = jm.elements(DOFS, collections.OrderedDict(), force=damper, velocity=True)
    with pytest.raises(TypeError, match="holds a OrderedDict, which cannot be saved"):
        jm.save(tmp_path / "c", jm.first_order(-np.eye(3), np.ones(3), np.ones(3), H=[odd]))


def test_functions_are_asked_for_or_provided_and_then_checked(monkeypatch):
    """The file holds `project(chain(), V)`, and must never be written again."""
    with pytest.raises(ValueError, match=r"'damper', a function of \(x,v,data\) in term 2"):
        jm.load(FIXTURE, functions={"spring": spring})
    with pytest.raises(ValueError, match=r"functions\['spring'\]` is not the function"):
        jm.load(FIXTURE, functions=FUNCTIONS | {"spring": lambda x, d: 1.001 * spring(x, d)})
    monkeypatch.setattr(functions, "_providers", [])
    provide_functions(lambda name, given: FUNCTIONS.get(name))
    check(jm.load(FIXTURE), V)


@pytest.mark.parametrize(
    "keys, value, message",
    [
        (["V"], None, r"H\[0\].dofs` is empty, or has an index outside"),
        (["slopes"], [], "a list of 1 or 2"),
        (["energy"], False, "does not fit its function"),
        (["data", "keys"], [[]], "distinct strings"),
        (["data", "items", 0, "keys"], ["k", "a b"], "the fields of a named tuple"),
    ],
)
def test_a_damaged_term_names_the_place(keys, value, message, tmp_path):
    with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile(tmp_path / "bad", "w") as new:
        manifest = json.loads(old.read("jaxmor.json"))
        assert manifest["version"] == 3
        functools.reduce(lambda node, key: node[key], keys[:-1], manifest["H"][0])[keys[-1]] = value
        for name in old.namelist():
            new.writestr(name, json.dumps(manifest) if name == "jaxmor.json" else old.read(name))
    with pytest.raises(ValueError, match=f"Cannot load .*{message}"):
        jm.load(tmp_path / "bad", functions=FUNCTIONS)
