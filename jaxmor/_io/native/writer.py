"""Writing the native format, which docs/format.md specifies."""

import dataclasses
import json
import zipfile
from typing import IO, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ... import _model
from ..._linalg import Dense, Diagonals, Matrix, choose_solver
from ..._model import Coefficient, Form, MatrixSum, System, Term
from ..._reduction import Points, Reduction, StateChecks, report_of
from ..._support import check_size
from ..formats import MAX_DIMENSION, member_info, write_array
from . import functions
from .metadata import write_metadata
from .reader import MANIFEST, VERSION
from .trees import write_tree


class _Writer:
    def __init__(self, archive: zipfile.ZipFile, n: int):
        self.archive, self.n = archive, n
        # Each entry keeps its array alive, so that no other can take its id.
        self.arrays: dict[int, tuple[str, Any]] = {}
        self.functions: list[tuple[Any, dict[str, Any]]] = []
        self.place = ""

    def array(self, value: Any, finite: bool = True) -> str | None:
        if value is None:
            return None
        if id(value) not in self.arrays:
            array, name = np.asarray(value), f"arrays/{len(self.arrays)}.npy"
            check_size(array.shape, f"An array in {self.place}", "`load` would refuse it.")
            self.check_finite(array if finite else 0)
            write_array(self.archive, name, array)
            self.arrays[id(value)] = name, value
        return self.arrays[id(value)][0]

    def check_finite(self, value: Any) -> None:
        if not np.isfinite(value).all():
            raise ValueError(f"`system` contains NaN or Inf in {self.place}.")

    def number(self, value: Any) -> Any:
        if value is None:
            return None
        self.check_finite(number := np.asarray(value).item())
        return [number.real, number.imag] if isinstance(number, complex) else float(number)

    def function(
        self, function: Any, name: str, signature: str, samples: Any, call: Any = None
    ) -> int:
        """`call` takes the arguments of the signature, if `function` itself does not."""
        for index, (other, entry) in enumerate(self.functions):
            same_name = (entry["name"], entry["arguments"]) == (name, signature)
            if same_name and eqx.tree_equal(function, other):
                return index
        values = functions.evaluate(call or function, signature, samples)
        entry = {"name": name, "arguments": signature, "used_in": self.place}
        stored = {
            key: write_tree(samples.get(key), self.array) for key in functions.SIGNATURES[signature]
        }
        entry |= {"samples": stored, "values": self.array(values, finite=False)}
        self.functions.append((function, entry))
        return len(self.functions) - 1

    def factor(self, f: _model.UserFunction) -> int | dict[str, Any]:
        if f.places is not None:
            bare = dataclasses.replace(f, places=None, needs=len(f.places))
            return {"function": self.factor(bare), "parameters": list(f.places)}
        if isinstance(loop := f.function, _model.LoopGain):
            place = self.place
            gains = self.total(loop.gains, f"a loop in {place}")
            self.place = place
            return {"loop": gains, "size": loop.gains.shape[0], "entry": [loop.row, loop.column]}
        if isinstance(f.function, _model.Fitted):
            basis = f.function.basis
            arrays = {key: self.array(getattr(basis, key)) for key in ("box", "rates", "degrees")}
            return arrays | {"weights": self.array(f.function.weights)}
        samples = functions.coefficient_samples(f.takes_s, f.needs + 2 * f.open_ended)
        return self.function(f.function, f.name, "s,p" if f.takes_s else "p", samples)

    def coefficient(self, c: Coefficient) -> dict[str, Any]:
        return {
            "scale": self.number(c.scale),
            "parameters": list(c.parameters),
            "power": c.power,
            "alpha": self.number(c.alpha),
            "tau": self.number(c.tau),
            "functions": [self.factor(f) for f in c.functions],
        }

    def matrix(self, matrix: Matrix) -> dict[str, Any]:
        entry = {"shape": list(matrix.shape), "values": self.array(matrix.data)}
        if isinstance(matrix, Dense):
            return {"layout": "dense", **entry}
        if isinstance(matrix, Diagonals):
            return {"layout": "diagonals", **entry, "offsets": list(matrix.offsets)}
        rows, columns = map(self.array, matrix.entries()[:2])
        return {"layout": "coordinate", **entry, "rows": rows, "columns": columns}

    def total(self, total: MatrixSum | None, name: str) -> list[dict[str, Any]]:
        entries = []
        for i, (c, matrix) in enumerate(zip(total.coefficients, total.matrices) if total else ()):
            self.place = f"summand {i + 1} of {name}"
            entries.append({"coefficient": self.coefficient(c), "matrix": self.matrix(matrix)})
        return entries

    def elements(self, form: _model.Elements) -> dict[str, Any]:
        data, frozen = write_tree(form.data, self.array), form.function.snapshot
        samples = functions.element_samples(
            form.rows, form.dofs.shape[1], form.uses_velocity, form.data
        )

        def call(*row: Any) -> Any:
            return frozen(jnp.concatenate(row[:-1]), *jax.tree.leaves(row[-1]))

        signature = functions.OF_ELEMENTS[form.uses_velocity]
        V, W = form.bases or (None, None)
        arrays = {"dofs": form.dofs, "weights": form.weights, "rest": form.rest, "V": V, "W": W}
        return {
            "kind": "elements",
            "function": self.function(frozen, form.name, signature, samples, call),
            "energy": form.has_energy,
            "data": data,
            "slopes": [self.matrix(matrix) for matrix in form.slopes],
            **{key: self.array(value) for key, value in arrays.items()},
        }

    def form(self, form: Form, n: int) -> dict[str, Any]:
        if isinstance(form, _model.Mapped):
            return self.form(form.form, form.T.shape[0]) | {"map": self.matrix(form.T)}
        if isinstance(form, _model.Embedded):
            part = {"start": form.start, "states": form.size, "driver": self.array(form.driver)}
            return self.form(form.form, form.size) | {"degree": form.form.degree, "part": part}
        if isinstance(form, _model.Elements):
            return self.elements(form)
        if isinstance(form, _model.Hadamard | _model.Pointwise):
            factors = [self.matrix(factor) for factor in form.factors]
            entry: dict[str, Any] = {"kind": "product", "factors": factors}
            entry["left"] = None if form.left is None else self.matrix(form.left)
            if isinstance(form, _model.Hadamard):
                return entry
            samples = functions.elementwise_samples(len(form.factors))
            index = self.function(form.function, form.name, "z", samples)
            return entry | {"kind": "pointwise", "function": index}
        if isinstance(form, _model.Monomials):
            return {"kind": "monomials", "values": self.array(form.tensor)}
        if isinstance(form, _model.Remainder):
            V, W = form.bases or (None, None)
            bases = {"V": self.array(V), "W": self.array(W)}
            entry = self.slice(form, form.about)
            return entry | bases | {"kind": "remainder", "degrees": form.degrees}
        if not isinstance(form, _model.Taylor):
            raise TypeError(f"`system` has a {type(form).__name__} term, which cannot be saved.")
        if form.about is None:
            samples = functions.samples_about(x=np.zeros(n))
            index = self.function(form.function, form.name, "x", samples)
            return {"kind": "function", "function": index}
        return self.slice(form, form.about) | {"kind": "expansion"}

    def slice(self, form: _model.Taylor | _model.Remainder, about: _model.Slice) -> dict[str, Any]:
        samples = functions.samples_about(x=about.x0, u=about.u, p=about.p)
        vectors = {"x": about.x0, "u": about.u, "du": about.du, "p": about.p, "dp": about.dp}
        index = self.function(form.function, form.name, "x,u,p", samples)
        entry = {"function": index, "gain": self.number(about.gain)}
        return entry | {key: self.array(value) for key, value in vectors.items()}

    def terms(self, terms: tuple[Term, ...], name: str) -> list[dict[str, Any]]:
        entries = []
        for term in terms:
            for i, (c, form) in enumerate(zip(term.coefficients, term.forms)):
                self.place = f"term {i + 1} of degree {term.degree} in {name}"
                entry = {"coefficient": self.coefficient(c), "degree": term.degree}
                slope = None
                if isinstance(form, _model.Whole):
                    slope = form.slope
                    form = form.remainder
                entry |= self.form(form, self.n)
                if not form.is_polynomial:
                    entry["slope"] = self.total(slope, f"the slope of {self.place}")
                entries.append(entry)
        return entries

    def points(self, points: Points | None) -> dict[str, Any] | None:
        if points is None:
            return None
        parts = {key: getattr(points, key) for key in ("sigma", "mu", "p", "b", "c")}
        parts["mu"] = None if points.mu is points.sigma else points.mu
        return {key: self.array(x) for key, x in parts.items()} | {"directions": points.directions}

    def checks(self, checks: StateChecks) -> dict[str, Any]:
        outputs, gaps = checks.free or (None, None)
        return {
            "error": self.array(checks.error, finite=False),
            "field_error": self.array(checks.field_error, finite=False),
            "lift": self.array(checks.lift),
            "starts": self.array(checks.starts),
            "outputs": self.array(outputs),
            "gaps": self.array(gaps),
            "largest": self.array(checks.largest),
        }

    def reduction(self, result: Reduction) -> dict[str, Any]:
        self.place = "the bases"
        facts, scope, mass, checks = report_of(result)
        entry = {key: self.array(getattr(result, key)) for key in ("V", "W", "singular_values")}
        flags = {key: getattr(result, key) for key in ("galerkin", "stable", "converged")}
        return {
            **entry,
            **{key: None if x is None else bool(x) for key, x in flags.items()},
            "mass": [
                {"matrix": self.matrix(matrix), "gain": self.array(gain)}
                for matrix, gain in (zip(*mass) if mass else ())
            ],
            "points": self.points(result.points),
            "weights": self.array(result.weights),
            "rank": int(result.rank),
            "factorizations": int(result.factorizations),
            "band": result.band and [float(x) for x in result.band],
            "error": self.array(result.error_estimate, finite=False),
            "scope": scope,
            "facts": facts,
            "losses": self.array(result.loss_history, finite=False),
            "steps": self.points(result.point_history),
            "checks": None if checks is None else self.checks(checks),
        }


def write_native(file: IO[bytes], system: System, reduction: Reduction | None = None) -> None:
    """With a `reduction`, `system` is its `.rom`."""
    sizes = {"states": system.order, "inputs": system.n_inputs, "outputs": system.n_outputs}
    if max(sizes.values()) > MAX_DIMENSION:
        raise ValueError(f"`system` has more than {MAX_DIMENSION:,} states, inputs or outputs.")
    # An automatic choice is left to the machine that loads the file.
    solver = (
        None
        if choose_solver(_model.about_rest(system).K.matrices).name == system.solver
        else system.solver
    )
    with zipfile.ZipFile(file, "w") as archive:
        writer = _Writer(archive, system.order)
        manifest: dict[str, Any] = {
            "format": "jaxmor",
            "version": VERSION,
            **sizes,
            "solver": solver,
            **{name: writer.total(getattr(system, name), name) for name in "KBCD"},
            "H": writer.terms(system.H, "H"),
            "N": [writer.terms(terms, f"N[{j}]") for j, terms in enumerate(system.N)],
        }
        manifest |= write_metadata(system)
        manifest["reduction"] = reduction and writer.reduction(reduction)
        entries = [entry for _, entry in writer.functions]
        names = functions.unique_names([entry["name"] for entry in entries])
        manifest["functions"] = [entry | {"name": name} for entry, name in zip(entries, names)]
        archive.writestr(member_info(MANIFEST), json.dumps(manifest, indent=1, allow_nan=False))
