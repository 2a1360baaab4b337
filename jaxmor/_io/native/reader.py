"""Reading the native format. Every release must read every version that docs/format.md lists."""

import dataclasses
import json
import math
import sys
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from ... import _model
from ..._linalg import Dense, Diagonals, Matrix, coordinates
from ..._model import (
    MAX_DEGREE,
    Coefficient,
    Form,
    MatrixSum,
    System,
    Term,
    as_expansion,
    inspect_function,
)
from ..._support import MAX_ENTRIES, as_numbers, to_device
from ..formats import MAX_DIMENSION, FileError, damaged, open_member, read_array
from .functions import SIGNATURES, check_same

MANIFEST = "jaxmor.json"
VERSION = 2

# Limits of the format, which bound the work that a damaged file can cause.
_MAX_MANIFEST = 2**26
_MAX_POWER = 1024
_MAX_SAMPLES = 64


class _Node:
    """A value in the manifest, which says where it is when it is not what the format demands."""

    def __init__(self, value: Any, where: str):
        self.value, self.where = value, where

    def invalid(self, wanted: str) -> FileError:
        return damaged(f"`{self.where}` must be {wanted}, got {str(self.value)[:60]}")

    def __getitem__(self, key: str) -> "_Node":
        if not isinstance(self.value, dict) or key not in self.value:
            raise self.invalid(f"an object with the key {key!r}")
        return _Node(self.value[key], f"{self.where}.{key}")

    @property
    def is_null(self) -> bool:
        return self.value is None

    def items(self, count: int | None = None) -> list["_Node"]:
        if not isinstance(self.value, list) or count not in (None, len(self.value)):
            raise self.invalid("a list" if count is None else f"a list of {count}")
        return [_Node(value, f"{self.where}[{i}]") for i, value in enumerate(self.value)]

    def integer(self, low: int, high: int) -> int:
        if type(self.value) is not int or not low <= self.value <= high:
            raise self.invalid(f"an integer from {low:,} to {high:,}")
        return self.value

    def text(self, *choices: str) -> str:
        if not isinstance(self.value, str) or (choices and self.value not in choices):
            raise self.invalid(" or ".join(map(repr, choices)) or "a string")
        return self.value

    def real(self, low: float = -math.inf) -> float:
        is_number = type(self.value) in (int, float)
        if not (is_number and low <= self.value and abs(self.value) <= sys.float_info.max):
            raise self.invalid("a finite number" + (" that is not negative" if low == 0 else ""))
        return float(self.value)


class _Reader:
    """Builds the parts of a system with n states and m inputs. Each array is read only once."""

    def __init__(self, archive: zipfile.ZipFile, n: int, m: int):
        self.archive, self.n, self.m = archive, n, m
        self.arrays: dict[str, np.ndarray] = {}
        self.on_device: dict[str, Any] = {}
        self.functions: list[tuple[str, str, Any, bool]] = []

    def array(self, node: _Node, shape: tuple[int | None, ...], kinds: str) -> np.ndarray:
        name = node.text()
        if name not in self.arrays:
            self.arrays[name] = read_array(self.archive, name)
        array = self.arrays[name]
        fits = array.ndim == len(shape) and all(a in (None, b) for a, b in zip(shape, array.shape))
        if not fits or array.dtype.kind not in kinds:
            raise damaged(f"`{node.where}` cannot be a {array.dtype} array of shape {array.shape}")
        return array

    def values(self, node: _Node, shape: tuple[int | None, ...], kinds: str = "fc") -> Any:
        array = self.array(node, shape, kinds)
        if node.value not in self.on_device:
            self.on_device[node.value] = to_device(as_numbers(array, node.where))
        return self.on_device[node.value]

    def bind(self, entries: list[_Node], supplied: Mapping[str, Any]) -> None:
        """Take the user's functions, after checking them against the stored values."""
        signatures = [entry["arguments"].text(*SIGNATURES) for entry in entries]
        names = [entry["name"].text() for entry in entries]
        if missing := [name for name in names if name not in supplied]:
            needed = "; ".join(
                f"{name!r}, a function of ({signature}) in {entry['used_in'].text()}"
                for name, signature, entry in zip(names, signatures, entries)
            )
            example = ", ".join(f"{name!r}: ..." for name in names)
            raise FileError(
                f"`functions` lacks {', '.join(map(repr, missing))}. The file stores these by name "
                f"only: {needed}. Pass functions={{{example}}}."
            )
        for name, signature, entry in zip(names, signatures, entries):
            expected = self.array(entry["values"], (None, self.n if "x" in signature else 1), "fc")
            count, given = len(expected), entry["samples"]
            if not 1 <= count <= _MAX_SAMPLES:
                raise damaged(f"`{entry.where}` has {count} samples")
            samples = {
                key: self.array(given[key], (count,) if key == "s" else (count, None), "fc")
                for key in SIGNATURES[signature]
                if not (signature == "x,u,p" and key == "p" and given[key].is_null)
            }
            function = supplied[name]
            check_same(function, name, signature, samples, expected)
            if "x" in signature:
                function = _model.as_pytree(function)
            elif signature != "z":
                function = inspect_function(function, f"functions[{name!r}]", signature == "s,p")
                # Keeping the stored name lets a second `save` ask for the same names.
                function = dataclasses.replace(function, name=name)
            self.functions.append((name, signature, function, expected.dtype.kind != "c"))

    def function(self, node: _Node, *signatures: str) -> tuple[str, Any, bool]:
        name, signature, function, real = self.functions[node.integer(0, len(self.functions) - 1)]
        if signature not in signatures:
            raise node.invalid(f"a function of ({signatures[0]})")
        return name, function, real

    def coefficient(self, node: _Node) -> Coefficient:
        scale, alpha, tau = node["scale"], node["alpha"], node["tau"]
        pair = isinstance(scale.value, list)
        number = complex(*(part.real() for part in scale.items(2))) if pair else scale.real()
        factors = [self.function(f, "p", "s,p")[1] for f in node["functions"].items()]
        return Coefficient(
            as_numbers(number, scale.where),
            tuple(sorted(i.integer(0, MAX_DIMENSION) for i in node["parameters"].items())),
            node["power"].integer(0, _MAX_POWER),
            None if alpha.is_null else as_numbers(alpha.real(), alpha.where),
            None if tau.is_null else as_numbers(tau.real(0), tau.where),
            tuple(factors),
        )

    def matrix(self, node: _Node, rows: int | None, columns: int) -> Matrix:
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

    def matrix_sum(self, node: _Node, rows: int, columns: int) -> MatrixSum:
        if not (entries := node.items()):
            raise node.invalid("a list that is not empty")
        return MatrixSum(
            tuple(self.coefficient(entry["coefficient"]) for entry in entries),
            tuple(self.matrix(entry["matrix"], rows, columns) for entry in entries),
        )

    def factors_and_left(self, node: _Node, count: int) -> tuple[tuple[Matrix, ...], Matrix | None]:
        n, (first, *others) = self.n, node["factors"].items(count)
        factor = self.matrix(first, n if node["left"].is_null else None, n)
        h = factor.shape[0]
        left = None if node["left"].is_null else self.matrix(node["left"], n, h)
        return (factor, *(self.matrix(other, h, n) for other in others)), left

    def pointwise(self, node: _Node) -> Form:
        count = len(node["factors"].items())
        if not 1 <= count <= MAX_DEGREE:
            raise node["factors"].invalid("a short list that is not empty")
        name, function, _ = self.function(node["function"], "z")
        form = _model.make_pointwise(function, name, *self.factors_and_left(node, count))
        return dataclasses.replace(form, is_split=True)

    def form(self, node: _Node, degree: int) -> Form:
        kinds = "product", "monomials", "function", "expansion"
        n, kind = self.n, node["kind"].text(*kinds)
        if kind == "product":
            return _model.Hadamard(*self.factors_and_left(node, degree))
        if kind == "monomials":
            shape = (n, math.comb(n + degree - 1, degree))
            return _model.Monomials(self.values(node["values"], shape), degree)
        signature = "x" if kind == "function" else "x,u,p"
        name, function, real = self.function(node["function"], signature)
        about = None if kind == "function" else self.slice(node)
        return _model.Taylor(function, name, degree, real, about)  # type: ignore[arg-type]

    def slice(self, node: _Node) -> _model.Slice:
        x, u = self.values(node["x"], (self.n,), "f"), self.values(node["u"], (self.m,), "f")
        du = None if node["du"].is_null else self.values(node["du"], u.shape, "f")
        p = None if node["p"].is_null else self.values(node["p"], (None,), "f")
        dp = None if p is None else self.values(node["dp"], p.shape, "f")
        return _model.Slice(x, u, du, p, dp, to_device(as_numbers(node["gain"].real(), "gain")))

    def terms(self, node: _Node, lowest: int) -> list[Term]:
        terms = []
        for entry in node.items():
            coefficient = self.coefficient(entry["coefficient"])
            if coefficient.uses_s:
                raise entry["coefficient"].invalid("independent of s")
            if entry["kind"].value == "pointwise":
                form = self.pointwise(entry)
            else:
                form = self.form(entry, entry["degree"].integer(lowest, MAX_DEGREE))
            terms.append(Term((coefficient,), (form,)))
        return terms


def read_native(archive: zipfile.ZipFile, functions: Mapping[str, object]) -> System:
    if (size := archive.getinfo(MANIFEST).file_size) > _MAX_MANIFEST:
        raise FileError(f"Its manifest has {size:,} bytes, above the limit of {_MAX_MANIFEST:,}.")
    with open_member(archive, MANIFEST) as stream:
        try:
            root = _Node(json.loads(stream.read(size)), "manifest")
        except (ValueError, RecursionError) as error:
            raise damaged(f"its manifest is not JSON ({error})") from None
    root["format"].text("jaxmor")
    if (version := root["version"].integer(1, 2**31)) > VERSION:
        raise FileError(
            f"It has format version {version}, and this release of jaxmor reads versions up to "
            f"{VERSION}. Upgrade jaxmor to open it."
        )
    n, m, q = (root[key].integer(1, MAX_DIMENSION) for key in ("states", "inputs", "outputs"))
    reader = _Reader(archive, n, m)
    reader.bind(root["functions"].items(), functions)
    shapes = {"K": (n, n), "B": (n, m), "C": (q, n)}
    K, B, C = (reader.matrix_sum(root[key], *shape) for key, shape in shapes.items())
    D = reader.matrix_sum(root["D"], q, m) if root["D"].items() else None
    H, N = reader.terms(root["H"], 2), [reader.terms(node, 1) for node in root["N"].items(m)]
    solver = None if root["solver"].is_null else root["solver"].text()
    return as_expansion(System(K, B, C, D=D, H=H, N=N, solver=solver))
