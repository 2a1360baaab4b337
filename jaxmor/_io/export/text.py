"""The text of C: numbers, tables of them, and the fixed parts in `c/`."""

import string
import textwrap
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike, Real

from ..._linalg import Matrix
from ..._support import to_dense

MAX_NUMBERS = 2**21
"""The most constants in one file, which is then some 50 MB long."""


def template(file: str, **values: object) -> str:
    text = (Path(__file__).parent / "c" / file).read_text(encoding="ascii")
    return string.Template(text).substitute(values)


def literal(values: Real[ArrayLike, "..."] | list[float]) -> str:
    """A number that reads back exactly, or nested braces of them."""
    text = repr(np.asarray(values).tolist()).replace("[", "{").replace("]", "}")
    return text.replace("inf", "INFINITY").replace("nan", "NAN")


def function(signature: str, lines: Iterable[str]) -> str:
    body = textwrap.indent("\n".join(lines), "    ")
    return f"static void {signature} {{\n{body}\n}}\n"


class Tables:
    """The constant arrays of one file."""

    def __init__(self) -> None:
        self.definitions: list[str] = []
        self.names: dict[tuple[str, bytes], str] = {}
        """By the entries, so that equal tables are one."""
        self.size = 0

    def check_size(self, count: int, what: str) -> None:
        if self.size + count > MAX_NUMBERS:
            raise ValueError(
                f"`system` is too large to export: {what} takes {count:,} numbers, and all "
                f"together may take {MAX_NUMBERS:,}. Reduce it to a lower order."
            )

    def dense(self, matrix: Matrix, what: str) -> Real[np.ndarray, "rows columns"]:
        self.check_size(matrix.shape[0] * matrix.shape[1], what)
        return np.asarray(to_dense(matrix.to_host()), float)

    def add(self, values: Real[np.ndarray, "..."], what: str, finite: bool = True) -> str:
        """Define a flat array, last axis fastest, and return its name."""
        if finite and not np.isfinite(values).all():
            raise ValueError(f"`system` has NaN or Inf in {what}.")
        if (key := (values.dtype.kind, values.tobytes())) not in self.names:
            self.check_size(values.size, what)
            self.size += values.size
            self.names[key] = name = f"TABLE{len(self.names)}"
            kind, width = ("int", 16) if values.dtype.kind == "i" else ("double", 4)
            numbers = literal(values.ravel())[1:-1].split(", ")
            rows = (", ".join(numbers[i : i + width]) for i in range(0, len(numbers), width))
            definition = f"static const {kind} {name}[] = {{\n    " + ",\n    ".join(rows)
            self.definitions.append(f"/* {what} */\n{definition}}};\n")
        return self.names[key]
