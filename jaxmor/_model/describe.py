"""Systems as equations, in plain text and in LaTeX."""

import itertools
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._support import is_traced
from .coefficients import Coefficient
from .equations import Equations, given_names, terms_of, validity_of
from .sums import MatrixSum
from .terms import Elements, Remainder, Term, Whole

_MOST_TERMS = 8
_MOST_LISTED = 12
"""Names or ranges in one row. A model may have thousands of outputs."""
_Summand = tuple[Coefficient, str]


def _number(value: Any, symbol: str) -> Any:
    """A Python number, or `symbol` for a value that is traced or batched."""
    known = isinstance(value, numbers.Number) or (hasattr(value, "item") and not np.ndim(value))
    return np.asarray(value).item() if known and not is_traced(value) else symbol


def _text(number: Any) -> str:
    if isinstance(number, str):
        return number
    return f"({number:.4g})" if isinstance(number, complex) else f"{number:.4g}"


class _Notation(NamedTuple):
    latex: bool

    def power(self, base: str, exponent: str) -> str:
        if self.latex:
            return f"{base}^{{{exponent}}}"
        return f"{base}^{exponent}" if exponent.isalnum() else f"{base}^({exponent})"

    def indexed(self, letter: str, index: Any) -> str:
        return f"{letter}_{{{index}}}" if self.latex else f"{letter}{index}"

    def name(self, name: str) -> str:
        name = "f" if name == "<lambda>" else name
        return r"\mathrm{" + name.replace("_", r"\_") + "}" if self.latex else name

    def factors(self, c: Coefficient) -> list[str]:
        parts = [self.indexed("p", i) if self.latex else f"p[{i}]" for i in c.parameters]
        parts += [self.power("s", str(c.power)) if c.power > 1 else "s"] * (c.power > 0)
        if c.alpha is not None:
            alpha = _number(c.alpha, "a")
            parts.append(self.power("s", "-a" if isinstance(alpha, str) else _text(-alpha)))
        if c.tau is not None:
            tau = _number(c.tau, "T")
            parts.append(self.power("e", "-s" if tau == 1 else f"-{_text(tau)} s"))
        return parts + [f"{self.name(f.name)}({'s, p' if f.uses_s else 'p'})" for f in c.functions]

    def total(self, terms: Iterable[_Summand]) -> str:
        pieces, space = [], r"\, " if self.latex else " "
        for coefficient, symbol in terms:
            scale = _number(coefficient.scale, "c")
            negative = isinstance(scale, float) and scale < 0
            scale = -scale if negative else scale
            parts = [_text(scale)] * (scale != 1) + self.factors(coefficient) + [symbol]
            pieces.append(("- " if negative else "+ ") + space.join(parts))
        if len(pieces) > _MOST_TERMS:
            pieces[_MOST_TERMS - 2 : -1] = [r"+ \dots" if self.latex else "+ ..."]
        text = " ".join(pieces)
        return text[2:] if text.startswith("+") else "-" + text[2:]

    def applied(self, matrix: MatrixSum, letter: str, operand: str) -> list[_Summand]:
        if len(matrix.matrices) == 1:
            return [(matrix.coefficients[0], f"{letter} {operand}")]
        terms = ((c, self.indexed(letter, i)) for i, c in enumerate(matrix.coefficients))
        return [(Coefficient(), f"({self.total(terms)}) {operand}")]

    def function(self, c: Coefficient, form: Any) -> _Summand:
        """The tilde marks a function without its tangent at rest."""
        is_whole = isinstance(form, Whole)
        if is_whole:
            form = form.remainder
        driver = "" if getattr(form, "driver", None) is None else "(c x) "
        form = form.core
        name = self.name(form.name.lstrip("_"))
        if not is_whole:
            name = rf"\widetilde{{{name}}}" if self.latex else f"~{name}"
        if isinstance(form, Remainder):
            return c, f"{driver}{name}(x)"
        if isinstance(form, Elements):
            if form.has_energy:
                name = (r"\nabla " if self.latex else "grad ") + name
            arguments = "x, v" if form.uses_velocity else "x"
            return c, f"{self.name(f'sum{form.rows}')} {name}({arguments})"
        arguments = ", ".join(f"{self.indexed('G', i)} x" for i in range(len(form.factors)))
        return c, f"L {name}({arguments})"

    def term(self, term: Term, letter: str, index: str) -> list[_Summand]:
        if term.is_polynomial:
            return [self.polynomial(term, letter, index)]
        return list(map(self.function, term.coefficients, term.forms))

    def polynomial(self, term: Any, letter: str, index: str) -> _Summand:
        several = len(term.coefficients) > 1
        varies = several and any(c.parameters or c.functions for c in term.coefficients)
        arguments = ", ".join(["x"] * term.degree) + "; p" * varies
        operand = " x" if arguments == "x" else f"({arguments})"
        scale = Coefficient() if several else term.coefficients[0]
        return scale, self.indexed(letter, index) + operand


def equations(system: Equations, latex: bool) -> tuple[str, str]:
    write = _Notation(latex)
    right = write.applied(system.B, "B", "u")
    for term in system.H:
        right += write.term(term, "H", str(term.degree))
    for j, terms in enumerate(system.N):
        u = "u" if system.n_inputs == 1 else write.indexed("u", j) if latex else f"u[{j}]"
        for term in terms:
            right += [(c, f"{u} {symbol}") for c, symbol in write.term(term, "N", str(j))]
    output = write.applied(system.C, "C", "x")
    output += [] if system.D is None else write.applied(system.D, "D", "u")
    left = write.total(write.applied(system.K, "K", "x"))
    return f"{left} = {write.total(right)}", f"y = {write.total(output)}"


def sizes(system: Equations) -> str:
    counts = {"state": system.order, "input": system.n_inputs, "output": system.n_outputs}
    counts |= {"parameter": system.n_parameters} if system.n_parameters else {}
    parts = [f"{count} {noun}{'s' * (count != 1)}" for noun, count in counts.items()]
    return f"{', '.join(parts)}; {system.solver} solver"


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + f", and {more} more" * (more > 0)


def ranges(system: Equations) -> dict[str, str]:
    """The box and the input range that a reduced model remembers, by their headings."""

    def spans(ends: np.ndarray, names: tuple[str, ...], letter: str) -> str:
        names += tuple(f"{letter}[{i}]" for i in range(len(names), ends.shape[1]))
        texts = (f"at {a:g}" if a == b else f"from {a:g} to {b:g}" for a, b in ends.T)
        return _listed([f"{name} {text}" for name, text in zip(names, texts)])

    known, names = validity_of(system), given_names(system)
    spanned = [ends for ends in (known.box, known.inputs) if ends is not None]
    if is_traced(known) or any(ends.ndim > 2 for ends in spanned):
        return {}  # These are no single model's numbers.
    rows = {} if known.box is None else {"box": spans(known.box, names.parameters, "p")}
    if known.inputs is not None:
        rows["input range"] = spans(known.inputs, names.inputs, "u")
    return rows


def _metadata(system: Equations) -> dict[str, str]:
    names, known = given_names(system), validity_of(system)
    rows = {
        group: _listed([f"{letter}[{i}] = {name}" for i, name in enumerate(given)])
        for (group, given), letter in zip(names._asdict().items(), "uyp")
        if given
    }
    if known.band is not None:
        rows["band"] = "{:g} to {:g} rad/s".format(*known.band)
    rows |= ranges(system)
    if known.error is not None:
        small = bool(terms_of(system)) and known.inputs is None and known.peaks is None
        rows["error"] = f"{known.error:.1e} of the peak" + ", for small signals" * small
        rows["error"] += ", at constant parameters" * (known.jump is not None)
    return rows


def _latex_text(text: str) -> str:
    """MathJax has no escapes within `\\text`, so special characters are set outside it."""
    symbols = {"\\": r"\backslash", "^": r"\hat{}", "~": r"\sim", "<": r"\lt", ">": r"\gt"}
    symbols |= {"`": r"\grave{}"} | {letter: "\\" + letter for letter in "{}$%&#_"}
    runs = itertools.groupby(text, symbols.__contains__)
    return "".join(
        "".join(f"{{{symbols[x]}}}" for x in run) if special else rf"\text{{{''.join(run)}}}"
        for special, run in runs
    )


def as_text(system: Equations) -> str:
    rows = (f"{heading:<11} {text}" for heading, text in _metadata(system).items())
    return "\n  ".join([f"System ({sizes(system)})", *equations(system, latex=False), *rows])


def as_latex(system: Equations) -> str:
    lines = [line.replace(" = ", " &= ", 1) for line in equations(system, latex=True)]
    notes = [sizes(system), *(f"{heading}: {text}" for heading, text in _metadata(system).items())]
    body = r" \\ ".join([*lines, *(rf"& \quad {_latex_text(note)}" for note in notes)])
    return rf"$$\begin{{aligned}} {body} \end{{aligned}}$$"
