"""Reading the native format. Every release must read every version that docs/format.md lists."""

import copy
import dataclasses
import json
import math
import zipfile
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ... import _model
from ..._linalg import Dense, Diagonals, Matrix, coordinates
from ..._model import (
    MAX_DEGREE,
    Coefficient,
    Form,
    MatrixSum,
    System,
    Term,
    inspect_function,
)
from ..._reduction import FreeResponses, MassMatrix, Points, Reduction, StateChecks
from ..._support import MAX_ENTRIES, as_numbers, to_device
from ..formats import MAX_DIMENSION, FileError, damaged, open_member, read_array
from .functions import OF_ELEMENTS, SIGNATURES, check_same, find_function
from .metadata import read_metadata
from .nodes import Node
from .trees import read_tree

MANIFEST = "jaxmor.json"
VERSION = 4

# Limits of the format, which bound the work that a damaged file can cause.
_MAX_MANIFEST = 2**26
_MAX_POWER = 1024
_MAX_SAMPLES = 64


class _Reader:
    """Builds the parts of a system with n states. Each array is read only once."""

    def __init__(self, archive: zipfile.ZipFile, version: int, n: int):
        self.archive = archive
        self.version = version
        self.n = n
        self.arrays: dict[str, np.ndarray] = {}
        self.on_device: dict[str, Any] = {}
        self.functions: list[tuple[str, str, Any, bool]] = []

    def stored(self, node: Node) -> np.ndarray:
        name = node.text()
        if name not in self.arrays:
            self.arrays[name] = read_array(self.archive, name)
        return self.arrays[name]

    def array(self, node: Node, shape: tuple[int | None, ...], kinds: str) -> np.ndarray:
        array = self.stored(node)
        fits = array.ndim == len(shape) and all(a in (None, b) for a, b in zip(shape, array.shape))
        if not fits or array.dtype.kind not in kinds:
            raise damaged(f"`{node.where}` cannot be a {array.dtype} array of shape {array.shape}")
        return array

    def values(self, node: Node, shape: tuple[int | None, ...], kinds: str = "fc") -> Any:
        array = self.array(node, shape, kinds)
        if node.value not in self.on_device:
            self.on_device[node.value] = to_device(as_numbers(array, node.where))
        return self.on_device[node.value]

    def data(self, node: Node, rows: int) -> PyTree[Array]:
        def leaf(node: Node) -> Array:
            shape = rows, *self.stored(node).shape[1:]
            array = self.array(node, shape, "biuf")
            return self.values(node, shape) if array.dtype.kind == "f" else to_device(array)

        return read_tree(node, leaf)

    def bind(self, entries: list[Node], supplied: Mapping[str, Any]) -> None:
        """Take the user's functions, after checking them against the stored values."""
        signatures = [entry["arguments"].text(*SIGNATURES) for entry in entries]
        names = [entry["name"].text() for entry in entries]
        supplied = {name: find_function(name, supplied.get(name)) for name in names}
        if missing := [name for name in names if supplied[name] is None]:
            needed = "; ".join(
                f"{name!r}, a function of ({signature}) in {entry['used_in'].text()}"
                for name, signature, entry in zip(names, signatures, entries)
            )
            example = ", ".join(f"{name!r}: ..." for name in names)
            raise FileError(
                f"`functions` lacks {', '.join(map(repr, missing))}. The file stores these by name "
                f"only: {needed}. In Python, pass functions={{{example}}}."
            )
        for name, signature, entry in zip(names, signatures, entries):
            # A term may hold a function of other states: those of a part, or of the full model.
            width = {"p": 1, "s,p": 1, "z": 1}.get(signature)
            expected = self.array(entry["values"], (None, width), "fc")
            count, given = len(expected), entry["samples"]
            if not 1 <= count <= _MAX_SAMPLES:
                raise damaged(f"`{entry.where}` has {count} samples")
            samples = {
                key: self.array(given[key], (count,) if key == "s" else (count, None), "fc")
                for key in SIGNATURES[signature]
                if key != "data"
                and not (signature == "x,u,p" and key == "p" and given[key].is_null)
            }
            if signature in OF_ELEMENTS:
                samples["data"] = self.data(given["data"], count)
            function = supplied[name]
            check_same(function, name, signature, samples, expected)
            if signature in ("x", "x,u,p"):
                function = _model.as_pytree(function)
            elif signature in ("p", "s,p"):
                function = inspect_function(function, f"functions[{name!r}]", signature == "s,p")
                # Keeping the stored name lets a second `save` ask for the same names.
                function = dataclasses.replace(function, name=name)
            self.functions.append((name, signature, function, expected.dtype.kind != "c"))

    def function(self, node: Node, *signatures: str) -> tuple[str, Any, bool]:
        name, signature, function, real = self.functions[node.integer(0, len(self.functions) - 1)]
        if signature not in signatures:
            raise node.invalid(f"a function of ({signatures[0]})")
        return name, function, real

    def fit(self, node: Node) -> _model.UserFunction:
        box = self.array(node["box"], (2, None), "f")
        weights = self.values(node["weights"], (None,), "f")
        shape = len(weights), box.shape[1]
        rates, degrees = (
            self.array(node["rates"], shape, "f"),
            self.array(node["degrees"], shape, "iu"),
        )
        is_box = np.isfinite(box).all() and (box[0] <= box[1]).all()
        if not (is_box and rates.size and np.isfinite(rates).all()):
            raise node.invalid("a fit with terms, finite rates and a box")
        if not 0 <= degrees.min() <= degrees.max() <= _MAX_POWER:
            raise node["degrees"].invalid(f"degrees from 0 to {_MAX_POWER}")
        basis = _model.FitBasis(box.astype(float), rates.astype(float), degrees.astype(int))
        return _model.fitted(basis, weights).functions[0]

    def loop(self, node: Node) -> _model.UserFunction:
        size = node["size"].integer(1, _model.MOST_VARYING)
        row, column = (index.integer(0, size - 1) for index in node["entry"].items(2))
        gains = self.matrix_sum(node["loop"], size, size)
        is_dense = all(isinstance(matrix, Dense) for matrix in gains.matrices)
        if not is_dense or any(c.uses_s for c in gains.coefficients):
            raise node["loop"].invalid("a sum of dense matrices that is independent of s")
        return _model.loop_gain(gains, row, column)

    def factor(self, node: Node) -> _model.UserFunction:
        if not isinstance(node.value, dict):
            return self.function(node, "p", "s,p")[1]
        if "loop" in node.value:
            return self.loop(node)
        if "parameters" not in node.value:
            return self.fit(node)
        function = self.factor(node["function"])
        places = [i.integer(0, MAX_DIMENSION) for i in node["parameters"].items()]
        if len(places) < function.needs:
            raise node["parameters"].invalid(f"a list of at least {function.needs}")
        return function.reading(places)

    def coefficient(self, node: Node) -> Coefficient:
        scale, alpha, tau = node["scale"], node["alpha"], node["tau"]
        pair = isinstance(scale.value, list)
        number = complex(*(part.real() for part in scale.items(2))) if pair else scale.real()
        factors = map(self.factor, node["functions"].items())
        return Coefficient(
            as_numbers(number, scale.where),
            tuple(sorted(i.integer(0, MAX_DIMENSION) for i in node["parameters"].items())),
            node["power"].integer(0, _MAX_POWER),
            None if alpha.is_null else as_numbers(alpha.real(), alpha.where),
            None if tau.is_null else as_numbers(tau.real(0), tau.where),
            tuple(factors),
        )

    def matrix(self, node: Node, rows: int | None, columns: int) -> Matrix:
        first, second = node["shape"].items(2)
        shape = (first.integer(0, MAX_ENTRIES), second.integer(0, MAX_ENTRIES))
        if shape != (shape[0] if rows is None else rows, columns):
            raise node["shape"].invalid(f"[{'any' if rows is None else rows}, {columns}]")
        layout = node["layout"].text("dense", "diagonals", "coordinate")
        if layout == "dense":
            return Dense(self.values(node["values"], shape))
        if layout == "diagonals":
            offsets = tuple(o.integer(1 - columns, columns - 1) for o in node["offsets"].items())
            if shape[0] != columns or not offsets or len(set(offsets)) < len(offsets):
                raise node["offsets"].invalid("distinct diagonals of a square matrix")
            return Diagonals(self.values(node["values"], (len(offsets), columns)), offsets)
        values = self.values(node["values"], (None,))
        indices = [self.array(node[key], values.shape, "iu") for key in ("rows", "columns")]
        if any(((index < 0) | (index >= size)).any() for index, size in zip(indices, shape)):
            raise damaged(f"`{node.where}` has an index outside its shape")
        return coordinates(values, indices[0], indices[1], shape)

    def matrix_sum(self, node: Node, rows: int, columns: int) -> MatrixSum:
        if not (entries := node.items()):
            raise node.invalid("a list that is not empty")
        return MatrixSum(
            tuple(self.coefficient(entry["coefficient"]) for entry in entries),
            tuple(self.matrix(entry["matrix"], rows, columns) for entry in entries),
        )

    def factors_and_left(self, node: Node, count: int) -> tuple[tuple[Matrix, ...], Matrix | None]:
        n, (first, *others) = self.n, node["factors"].items(count)
        factor = self.matrix(first, n if node["left"].is_null else None, n)
        h = factor.shape[0]
        left = None if node["left"].is_null else self.matrix(node["left"], n, h)
        return (factor, *(self.matrix(other, h, n) for other in others)), left

    def pointwise(self, node: Node) -> Form:
        count = len(node["factors"].items())
        if not 1 <= count <= MAX_DEGREE:
            raise node["factors"].invalid("a short list that is not empty")
        name, function, _ = self.function(node["function"], "z")
        return _model.make_pointwise(function, name, *self.factors_and_left(node, count))

    def elements(self, node: Node) -> Form:
        n = self.n
        bases = self.bases(node)
        dofs = self.array(node["dofs"], (None, None), "i")
        if (
            not dofs.size
            or dofs.min() < -1
            or dofs.max() >= (n if bases is None else len(bases[0]))
        ):
            raise damaged(f"`{node.where}.dofs` is empty, or has an index outside the states")
        slopes = tuple(self.matrix(x, n, n) for x in node["slopes"].items())
        if len(slopes) not in (1, 2):
            raise node["slopes"].invalid("a list of 1 or 2")
        name, function, _ = self.function(node["function"], OF_ELEMENTS[len(slopes) - 1])
        data, is_energy = self.data(node["data"], len(dofs)), node["energy"].flag()
        try:
            read = _model.read_function(
                function, name, dofs.shape[1], data, is_energy, len(slopes) > 1
            )
        except (TypeError, ValueError) as error:
            raise damaged(f"`{node.where}` does not fit its function ({error})") from None
        return _model.Elements(
            read,
            to_device(dofs.astype(np.int32)),
            data,
            self.values(node["weights"], (len(dofs),), "f"),
            self.values(node["rest"], (n,), "f"),
            slopes,
            bases,
        )

    def form(self, node: Node, degree: int) -> Form:
        kinds = "product", "monomials", "function", "expansion"
        n, kind = self.n, node["kind"].text(*kinds)
        if kind == "product":
            return _model.Hadamard(*self.factors_and_left(node, degree))
        if kind == "monomials":
            shape = (n, math.comb(n + degree - 1, degree))
            return _model.Monomials(self.values(node["values"], shape), degree)
        signature = "x" if kind == "function" else "x,u,p"
        name, function, real = self.function(node["function"], signature)
        about = None if kind == "function" else self.slice(node, n)
        return _model.Taylor(function, name, degree, real, about)  # type: ignore[arg-type]

    def remainder(self, node: Node) -> Form:
        name, function, _ = self.function(node["function"], "x,u,p")
        degrees = tuple(x.integer(1, MAX_DEGREE) for x in node["degrees"].items())
        bases = self.bases(node)
        about = self.slice(node, self.n if bases is None else len(bases[0]))
        return _model.Remainder(function, about, name, degrees, bases)

    def bases(self, node: Node) -> tuple[Array, Array] | None:
        if node["V"].is_null:
            return None
        V = self.values(node["V"], (None, self.n), "f")
        return V, self.values(node["W"], V.shape, "f")

    def whole(self, node: Node, remainder: Form) -> Form:
        slope = self.matrix_sum(node, self.n, self.n)
        for c in slope.coefficients:
            if not c.is_monomial or c.uses_p or c.functions or c.power > remainder.uses_velocity:
                raise node.invalid("matrices times numbers, or times s for a term with velocities")
        return _model.Whole(slope, remainder)

    def slice(self, node: Node, states: int) -> _model.Slice:
        x = self.values(node["x"], (states,), "f")
        u = self.values(node["u"], (None,), "f")
        du = None if node["du"].is_null else self.values(node["du"], u.shape, "f")
        p = None if node["p"].is_null else self.values(node["p"], (None,), "f")
        dp = None if p is None else self.values(node["dp"], p.shape, "f")
        return _model.Slice(x, u, du, p, dp, to_device(as_numbers(node["gain"].real(), "gain")))

    def any_form(self, node: Node, lowest: int) -> Form:
        if node["kind"].value == "pointwise":
            return self.pointwise(node)
        if node["kind"].value == "elements":
            return self.elements(node)
        if node["kind"].value == "remainder":
            return self.remainder(node)
        return self.form(node, node["degree"].integer(lowest, MAX_DEGREE))

    def embedded(self, node: Node, lowest: int) -> Form:
        part = node["part"]
        start = part["start"].integer(0, self.n - 1)
        driver = part["driver"].unless_null(lambda x: self.values(x, (self.n,)))
        inner = copy.copy(self)
        inner.n = part["states"].integer(1, self.n - start)
        form = inner.any_form(node, lowest if driver is None else 1)
        if driver is not None and not (form.is_polynomial or isinstance(form, _model.Remainder)):
            raise part["driver"].invalid("null for this kind of term")
        return _model.Embedded(form, start, inner.n, self.n, driver)

    def mapped(self, node: Node, lowest: int) -> Form:
        inner = copy.copy(self)
        T = self.matrix(node["map"], None, self.n) if "map" in node.value else None
        if T is not None:
            inner.n = T.shape[0]
        form = (
            inner.embedded(node, lowest) if "part" in node.value else inner.any_form(node, lowest)
        )
        return form if T is None else _model.Mapped(form, T)

    def terms(self, node: Node, lowest: int) -> list[Term]:
        terms = []
        for entry in node.items():
            coefficient = self.coefficient(entry["coefficient"])
            if coefficient.uses_s:
                raise entry["coefficient"].invalid("independent of s")
            form = self.mapped(entry, lowest) if self.version >= 4 else self.any_form(entry, lowest)
            if self.version >= 4 and not form.is_polynomial and entry["slope"].items():
                form = self.whole(entry["slope"], form)
            terms.append(Term((coefficient,), (form,)))
        return terms

    def points(self, node: Node, leading: int = 0) -> Points:
        """`leading` axes come before that of the points, as the steps of `tune` do."""
        shape = self.array(node["sigma"], (None,) * (leading + 1), "fc").shape

        def part(key: str, kinds: str, *axes: int) -> Any:
            if node[key].is_null:
                return None
            count = int(np.clip(self.stored(node[key]).ndim - len(shape), min(axes), max(axes)))
            return self.values(node[key], (*shape, *[None] * count), kinds)

        parts = {key: part(key, "fc", 0) for key in ("sigma", "mu")} | {"p": part("p", "f", 1)}
        parts |= {key: part(key, "fc", 1, 2) for key in "bc"}
        if any(x is not None and not x.size for key, x in parts.items() if key != "p"):
            raise node.invalid("at least one point")
        first = jax.tree.map(lambda x: np.asarray(x)[(0,) * leading], parts)
        like = Points(**first, directions=node["directions"].text("tangential", "all"))
        leaves = [x for x in parts.values() if x is not None]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    def checks(self, node: Node, n_full: int) -> StateChecks:
        def number(entry: Node) -> float:
            return float(self.array(entry, (), "f"))

        free = None
        if not node["outputs"].is_null:
            outputs = self.values(node["outputs"], (None, None, self.n))
            free = FreeResponses(outputs, self.values(node["gaps"], outputs.shape))
        return StateChecks(
            error=number(node["error"]),
            field_error=node["field_error"].unless_null(number),
            lift=node["lift"].unless_null(lambda x: self.values(x, (n_full, self.n))),
            starts=node["starts"].unless_null(lambda x: self.values(x, (None, n_full))),
            free=free,
            largest=node["largest"].unless_null(number),
        )

    def reduction(self, node: Node, rom: System) -> Reduction:
        V = self.values(node["V"], (None, self.n))
        if len(V) < self.n:
            raise node["V"].invalid(f"an array of at least {self.n} rows")
        mass = [
            (self.matrix(x["matrix"], len(V), len(V)), self.values(x["gain"], ()))
            for x in node["mass"].items()
        ]
        checks = None
        if node.value.get("checks") is not None:
            checks = self.checks(node["checks"], len(V))
        return Reduction(
            rom,
            V,
            self.values(node["W"], V.shape),
            self.values(node["singular_values"], (2, None), "f"),
            self.points(node["points"]),
            node["rank"].integer(0, MAX_ENTRIES),
            node["galerkin"].flag(),
            node["factorizations"].integer(0, 2**63),
            stable=node["stable"].unless_null(Node.flag),
            converged=node["converged"].unless_null(Node.flag),
            band=node["band"].unless_null(lambda x: x.interval(0)),
            weights=node["weights"].unless_null(lambda x: self.values(x, (None, 2), "f")),
            loss_history=node["losses"].unless_null(
                lambda x: to_device(self.array(x, (None,), "f"))
            ),
            point_history=node["steps"].unless_null(lambda x: self.points(x, 1)),
            _estimate=node["error"].unless_null(lambda x: float(self.array(x, (), "f"))),
            _facts=tuple(
                (a.text(), b.text()) for a, b in (x.items(2) for x in node["facts"].items())
            ),
            _scope=node["scope"].text(),
            _mass=MassMatrix(*zip(*mass)) if mass else None,
            _states=checks,
        )


def read_native(archive: zipfile.ZipFile, functions: Mapping[str, object]) -> System | Reduction:
    if (size := archive.getinfo(MANIFEST).file_size) > _MAX_MANIFEST:
        raise FileError(f"Its manifest has {size:,} bytes, above the limit of {_MAX_MANIFEST:,}.")
    with open_member(archive, MANIFEST) as stream:
        try:
            root = Node(json.loads(stream.read(size)), "manifest")
        except (ValueError, RecursionError) as error:
            raise damaged(f"its manifest is not JSON ({error})") from None
    root["format"].text("jaxmor")
    if (version := root["version"].integer(1, 2**31)) > VERSION:
        raise FileError(
            f"It has format version {version}, and this release of jaxmor reads versions up to "
            f"{VERSION}. Upgrade jaxmor to open it."
        )
    n, m, q = (root[key].integer(1, MAX_DIMENSION) for key in ("states", "inputs", "outputs"))
    reader = _Reader(archive, version, n)
    reader.bind(root["functions"].items(), functions)
    shapes = {"K": (n, n), "B": (n, m), "C": (q, n)}
    K, B, C = (reader.matrix_sum(root[key], *shape) for key, shape in shapes.items())
    D = reader.matrix_sum(root["D"], q, m) if root["D"].items() else None
    H, N = reader.terms(root["H"], 2), [reader.terms(node, 1) for node in root["N"].items(m)]
    solver = None if root["solver"].is_null else root["solver"].text()
    system = System(K, B, C, D=D, H=H, N=N, solver=solver)
    if version < 3:
        return system
    system = read_metadata(root, system)
    return system if root["reduction"].is_null else reader.reduction(root["reduction"], system)
