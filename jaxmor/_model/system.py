"""The one system type, for full and reduced models alike."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

from jaxtyping import Array, Complex

from .._linalg import choose_solver
from .._support import Numbers, jittable
from .coefficients import parameter_count
from .connect import Gain, Port, joined, parallel, series
from .describe import as_latex, as_text
from .equations import (
    Equations,
    coefficients_of,
    names_of,
    replaced,
    terms_of,
    with_metadata,
)
from .metadata import Names, Validity, check_distinct, read_names
from .sums import MatrixSum, SumLike, as_sum
from .terms import (
    Elements,
    Form,
    InputTerms,
    StateTerms,
    Term,
    Whole,
    by_degree,
    read_H,
    read_N,
    slopes,
    summands,
)
from .transfer import transfer

FormChange = Callable[[Form], Form | Sequence[Form]]


class System(Equations):
    """The system `K(d/dt, p) x = B u + sum(H)(x) + sum_j u_j sum(N[j])(x)`, `y = C x + D u`.

    `a * b` connects two in series, with b first, and `a + b` and `a - b` in parallel. One of the
    two may be a number or a matrix.

    A system is a JAX pytree. It has the sizes `.order`, `.n_inputs`, `.n_outputs` and
    `.n_parameters`, and `.is_real` says whether real inputs give real outputs. `.K`, `.B`, `.C` and
    `.D` give dense values when called at `(s, p)`; `to_numpy` gives the matrices by name.

    It keeps K and its terms as they were given, and a term means the same in any system. So
    `System(s.K, s.B, s.C, H=s.H)` is `s` again, and `linearize(s, 0)` is its linear part, with the
    terms' slopes at rest. A reduced model and the results of `fem.solid` and `from_rhs` have their
    whole linear part in K. Their terms hold the rest, and are printed as `~g`.

    `a * b` has the input names of b and the output names of a. A sum has those of a, or else of b.
    Equal names in different orders are refused. If an input and an output of the result would share
    a name, the inputs lose theirs. See `interconnect` for the states.

    Args:
        K: an (n, n) `structured` sum.
        B, C: matrices of shapes (n, m) and (q, n), or `affine` or `structured` sums of them.
        H: terms in the state: polynomials of degree 2 or more, `pointwise` and `elements`.
        N: one entry per input: `None`, a matrix (a bilinear term), a term, or a list of those.
        D: the feedthrough, of shape (q, m).
        solver: `"dense"`, `"tridiagonal"`, `"banded"`, `"partitioned"`, `"block"` or `"sparse"`.
            By default it is chosen from the sparsity pattern of K.
    """

    def __init__(
        self,
        K: SumLike,
        B: SumLike,
        C: SumLike,
        *,
        H: StateTerms = (),
        N: InputTerms = (),
        D: SumLike | None = None,
        solver: str | None = None,
    ):
        self.K, self.B, self.C = as_sum(K, "K"), as_sum(B, "B", "column"), as_sum(C, "C", "row")
        n, m, q = self.K.shape[0], self.B.shape[1], self.C.shape[0]
        if self.K.shape != (n, n):
            raise ValueError(f"`K` must be square, got shape {self.K.shape}.")
        if self.B.shape[0] != n:
            raise ValueError(f"`B` must have {n} rows, one per state, got shape {self.B.shape}.")
        if self.C.shape[1] != n:
            raise ValueError(f"`C` must have {n} columns, one per state, got shape {self.C.shape}.")
        self.D = _read_feedthrough(D, q, m)
        self.H = read_H(H, n)
        self.N = read_N(N, n, m)
        if not all(term.is_polynomial for term in terms_of(self)) and not self.is_real:
            raise ValueError(
                "A `pointwise` term in `H` needs a real model, as do `elements` and an `f` from "
                "`from_rhs` that is no polynomial. This is complex."
            )
        self._solver = choose_solver(_with_slopes(self).matrices, solver)
        self._names = Names()
        self._ranges = Validity()

    def with_solver(self, solver: str) -> "System":
        """The same system, solved by the named method."""
        chosen = choose_solver(_with_slopes(self).matrices, solver)
        return replaced(self, _solver=chosen)

    def named(
        self,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        parameters: Sequence[str] | None = None,
    ) -> "System":
        """The same system with names, which printing, plots, files, C and FMUs use.

        Each argument lists one line of any text per input, output or parameter, and all must
        differ. One that is left out keeps its names, and an empty list removes them. A reduced
        model has the names of the full one.
        """
        needed, open_ended = parameter_count(coefficients_of(self))
        counts = (self.n_inputs, False), (self.n_outputs, False), (needed, open_ended)
        groups = zip(self._names._asdict().items(), (inputs, outputs, parameters), counts)
        names = (old if x is None else read_names(x, key, *n) for (key, old), x, n in groups)
        system = with_metadata(self, Names(*names))
        check_distinct(names_of(system))
        return system

    @jittable
    def transfer(self, s: Numbers, p: Numbers | None = None) -> Complex[Array, "*points q m"]:
        """`F_L(s) = C K(s)^-1 B + D`. The axes of an array `s` lead the result."""
        return transfer(about_rest(self), "L", s, p)

    @jittable
    def transfer_H(
        self, s: Numbers, p: Numbers | None = None
    ) -> Complex[Array, "*points q columns"]:
        """`F_H = C K(s_(k+1))^-1 H_k (K(s_k)^-1 B ⊗ ... ⊗ K(s_1)^-1 B)`, of shape (q, m^k).

        `s = (s_1, ..., s_(k+1))` picks the degree k, and `H_k` is the symmetrized sum of the terms
        of that degree (zero if there are none). The entries of `s` may be arrays of one shape.
        """
        return transfer(about_rest(self), "H", s, p)

    @jittable
    def transfer_N(
        self, s: Numbers, p: Numbers | None = None
    ) -> Complex[Array, "*points q columns"]:
        """`F_N = C K(s_(k+1))^-1 N_k (I_m ⊗ K(s_k)^-1 B ⊗ ... ⊗ K(s_1)^-1 B)`: (q, m^(k+1)).

        `s` is as in `transfer_H`.
        """
        return transfer(about_rest(self), "N", s, p)

    # Makes `array * system` use our product.
    __array_ufunc__ = None

    def __mul__(self, other: "System | Gain") -> "System":
        """In series: the outputs of `other` feed this system."""
        return series(self, other)

    def __rmul__(self, other: Gain) -> "System":
        return series(other, self)

    def __add__(self, other: "System | Gain") -> "System":
        """In parallel: both get the same inputs, and their outputs add up."""
        return parallel(self, other, 1)

    def __radd__(self, other: Gain) -> "System":
        return parallel(other, self, 1)

    def __sub__(self, other: "System | Gain") -> "System":
        return parallel(self, other, -1)

    def __rsub__(self, other: Gain) -> "System":
        return parallel(other, self, -1)

    def __neg__(self) -> "System":
        return series(-1, self)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_latex_(self) -> str:
        return as_latex(self)


def _with_slopes(system: System) -> MatrixSum:
    return functools.reduce(MatrixSum.plus, slopes(system.H), system.K)


def about_rest(system: System) -> System:
    """The same equations, in which K is the whole linear part and no term has a slope at rest.

    This is the only place where a slope joins K. All algorithms work on a system of this form.
    """
    pairs = summands(system.H)
    if not any(isinstance(form, Whole) or _is_linear(form) for _, form in pairs):
        return system
    remainders = []
    for coefficient, form in pairs:
        remainder = form.remainder if isinstance(form, Whole) else form
        if not _is_linear(remainder):
            remainders.append((coefficient, remainder))
    return replaced(system, K=_with_slopes(system), H=by_degree(remainders))


def _is_linear(form: Form) -> bool:
    return isinstance(form.core, Elements) and form.core.function.degree in (0, 1)


def read_system(system: object, name: str = "system") -> System:
    """A user's argument, checked and `about_rest`."""
    check_system(system, name)
    return about_rest(cast(System, system))


def check_system(system: object, name: str = "system") -> None:
    if not isinstance(system, System):
        hint = " Pass its `.rom`." if hasattr(system, "rom") else ""
        raise TypeError(f"`{name}` must be a jaxmor System, got {type(system).__name__}.{hint}")


def join(first: System, second: System, pairs: Iterable[tuple[Port, Port]]) -> System:
    """One structure, in which each pair of ports moves together.

    Port i of a part is its force i with its displacement i, given by that index or by the name of
    either. The other inputs and outputs remain, the first part's first. So do the states, but for
    one in each pair. The parts may be full or reduced, linear or nonlinear, free or held, and share
    one vector `p` as in `feedback`. A reduced part must have its ports in `interface`.

    Args:
        pairs: for each joint, a port of `first` and a port of `second`.
    """
    return cast(System, joined(read_system(first, "first"), read_system(second, "second"), pairs))


def _changed_terms(terms: Sequence[Term], change: FormChange) -> list[Term]:
    changed = []
    for coefficient, form in summands(terms):
        found = change(form)
        for part in [found] if isinstance(found, Form) else found:
            changed.append(Term((coefficient,), (part,)))
    return changed


def rebuild(system: System, form: FormChange | None = None, **parts: Any) -> System:
    """The system with these of K, B, C, D, H and N replaced, and `form` applied to its terms.

    It keeps the names, but not what a reduced model remembers: nothing has checked the new one.
    """
    given = {name: getattr(system, name) for name in "KBCDHN"} | parts
    if form is not None:
        given["H"] = _changed_terms(given["H"], form)
        given["N"] = [_changed_terms(terms, form) for terms in given["N"]]
    result = System(**given)
    inputs, outputs, parameters = system._names
    if len(inputs) != result.n_inputs:
        inputs = ()
    if len(outputs) != result.n_outputs:
        outputs = ()
    if parameters and result.n_parameters != system.n_parameters:
        parameters = ()
    return with_metadata(result, Names(inputs, outputs, parameters))


def _read_feedthrough(D: Any, q: int, m: int) -> MatrixSum | None:
    if D is None or (isinstance(D, int | float) and D == 0):
        return None
    total = as_sum(D, "D", "column" if m == 1 else "row")
    if total.shape != (q, m):
        raise ValueError(f"`D` must have shape {(q, m)} (outputs, inputs), got {total.shape}.")
    return total
