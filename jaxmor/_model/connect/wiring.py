"""Series, parallel, feedback and wiring by name: each checks its parts, and lays the wires."""

import collections
import contextlib
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp

from ..._linalg import Dense, Entries, identity
from ..._support import as_numbers, real_dtype
from ..coefficients import Coefficient, constant
from ..equations import Equations, given_names, names_of, with_metadata
from ..metadata import Names, check_distinct, read_names
from ..sums import MatrixSum, SumLike, as_sum
from .network import Wires, connect
from .parts import Part

S = TypeVar("S", bound=Equations)
Gain: TypeAlias = SumLike | Coefficient
"""A number or a matrix, which may depend on s and p."""

_MOST_LISTED = 12


def _listed(names: Iterable[str]) -> str:
    quoted = [repr(name) for name in dict.fromkeys(names)]
    more = len(quoted) - _MOST_LISTED
    return (", ".join(quoted[:_MOST_LISTED]) or "none") + f" and {more} more" * (more > 0)


def _not_a_system(value: object, name: str, wanted: str) -> TypeError:
    hint = ""
    if hasattr(value, "rom"):
        hint = " Pass its `.rom`."
    elif type(value).__module__.startswith("control."):
        hint = " Convert it with `from_control`."
    return TypeError(f"{name} must be {wanted}, got {type(value).__name__}.{hint}")


def _scalar(value: Any, name: str) -> Coefficient | None:
    """The value as a coefficient, if it is a single number."""
    if isinstance(value, Coefficient):
        return value
    if isinstance(value, numbers.Number) or getattr(value, "shape", None) == ():
        return constant(value, name)
    return None


def _read_part(value: Any, name: str, unit: int | tuple[int, int], vector: str) -> Part:
    """A number multiplies the identity of the size `unit`, or ones of that shape."""
    if isinstance(value, Equations):
        return Part(value)
    if (scale := _scalar(value, name)) is not None:
        matrix = identity(unit) if isinstance(unit, int) else Dense(np.ones(unit, real_dtype()))  # type: ignore[arg-type]
        return Part(MatrixSum((scale,), (matrix,)))
    if isinstance(value, list | tuple):
        value = as_numbers(value, name)
    is_own = type(value).__module__ == MatrixSum.__module__
    if not (is_own or sp.issparse(value) or hasattr(value, "dtype")):
        raise _not_a_system(value, f"`{name}`", "a jaxmor System, a number or a matrix")
    return Part(as_sum(value, name, vector))


def _ports(part: Part, group: str) -> str:
    """For a message: `2 inputs ('force', 'heat')`."""
    count = part.shape[group == "inputs"]
    names = getattr(part.names, group)
    return f"{count} {group[:-1] if count == 1 else group}" + f" ({_listed(names)})" * bool(names)


def _check_match(what: str, first: tuple[str, Part, str], second: tuple[str, Part, str]) -> None:
    """Two groups of ports that are joined by position. Each is a name, a part and its group."""
    counts = {part.shape[group == "inputs"] for _, part, group in (first, second)}
    a, b = (getattr(part.names, group) for _, part, group in (first, second))
    if len(counts) > 1:
        cause = "The sizes do not match"
        remedy = ""
    elif a != b and set(a) == set(b):
        cause = "The names are in different orders"
        remedy = " Ports are joined by position here. `interconnect` joins them by name."
    else:
        return
    facts = (f"`{name}` has {_ports(part, group)}" for name, part, group in (first, second))
    raise ValueError(f"{cause} in {what}: {', and '.join(facts)}.{remedy}")


def _wires(shape: tuple[int, int], *runs: tuple[int, int, int, float]) -> Entries:
    """A matrix of diagonal runs, each with its first row and column, its length and its value."""
    blocks = [Entries.identity(k).scaled(value).placed(i, j, shape) for i, j, k, value in runs]
    return Entries.total(blocks or [Entries.zeros(shape)])


def _connect_pair(parts: dict[str, Part], wires: Wires, names: Names) -> Any:
    """The names carry over as far as they stay distinct."""

    def label(index: int) -> str:
        (first, part), (second, other) = parts.items()
        if index < part.shape[1]:
            return f"{part.names.label('inputs', index)} of `{first}`"
        return f"{other.names.label('inputs', index - part.shape[1])} of `{second}`"

    system = connect(list(parts.values()), wires, names, label)
    for dropped in ((), ("inputs",), ("outputs",), ("inputs", "outputs")):
        renamed = with_metadata(system, given_names(system)._replace(**dict.fromkeys(dropped, ())))
        with contextlib.suppress(ValueError):
            check_distinct(names_of(renamed))
            return renamed
    return with_metadata(system, Names())


def series(a: Any, b: Any) -> Any:
    """`a * b`, in which the outputs of b feed a. One of them is a system."""
    left = _read_part(a, "a", getattr(b, "n_outputs", 0), "row")
    right = _read_part(b, "b", left.shape[1], "column")
    _check_match("`a * b`", ("a", left, "inputs"), ("b", right, "outputs"))
    q, k = left.shape
    m = right.shape[1]
    wires = Wires(
        F=_wires((k + m, q + k), (0, q, k, 1)),
        G=_wires((k + m, m), (k, 0, m, 1)),
        R=_wires((q, q + k), (0, 0, q, 1)),
    )
    # A number leaves the ports what they are.
    inputs = (right if _scalar(b, "b") is None else left).names.inputs
    outputs = (left if _scalar(a, "a") is None else right).names.outputs
    return _connect_pair({"a": left, "b": right}, wires, Names(inputs, outputs))


def parallel(a: Any, b: Any, sign: int) -> Any:
    """`a + sign * b`, which share their inputs. One of them is a system."""
    q, m = Part(a if isinstance(a, Equations) else b).shape
    vector = "column" if m == 1 else "row"
    left = _read_part(a, "a", (q, m), vector)
    right = _read_part(b, "b", (q, m), vector)
    for group in ("inputs", "outputs"):
        _check_match("`a + b`" if sign > 0 else "`a - b`", ("a", left, group), ("b", right, group))
    wires = Wires(
        F=_wires((2 * m, 2 * q)),
        G=_wires((2 * m, m), (0, 0, m, 1), (m, 0, m, 1)),
        R=_wires((q, 2 * q), (0, 0, q, 1), (0, q, q, sign)),
    )
    inputs = left.names.inputs or right.names.inputs
    outputs = left.names.outputs or right.names.outputs
    return _connect_pair({"a": left, "b": right}, wires, Names(inputs, outputs))


def feedback(plant: S | Gain, controller: S | Gain = 1, sign: int = -1) -> S:
    """The loop `y = plant(r + sign * controller(y))`, as a `System` from r to y.

    For linear parts it is `(I - sign P C)^-1 P`. Its states are the plant's and then the
    controller's, and its inputs and outputs have the plant's names. The parts share one vector `p`:
    by name where their parameters have names, and else by position.

    Args:
        plant, controller: systems. One may be a gain: a matrix, or a number for that multiple of
            the identity. `parameter(i)`, `delay(tau)` and `affine` sums are gains too.
        sign: -1 for negative feedback, and 1 for positive.

    Raises:
        ValueError: if the sizes do not match, or an algebraic loop has no unique solution.
    """
    if not isinstance(sign, numbers.Real) or sign not in (-1, 1):
        raise ValueError(f"`sign` must be -1 or 1, got {sign!r}. A gain belongs in `controller`.")
    if not (isinstance(plant, Equations) or isinstance(controller, Equations)):
        raise _not_a_system(plant, "`plant`", "a jaxmor System, unless `controller` is one")
    vector = "row" if getattr(controller, "n_inputs", 0) == 1 else "column"
    forward = _read_part(plant, "plant", getattr(controller, "n_outputs", 0), vector)
    q, m = forward.shape
    back = _read_part(controller, "controller", q, "row" if m == 1 else "column")
    _check_match("`feedback`", ("plant", forward, "outputs"), ("controller", back, "inputs"))
    _check_match("`feedback`", ("plant", forward, "inputs"), ("controller", back, "outputs"))
    wires = Wires(
        F=_wires((m + q, q + m), (0, q, m, sign), (m, 0, q, 1)),
        G=_wires((m + q, m), (0, 0, m, 1)),
        R=_wires((q, q + m), (0, 0, q, 1)),
    )
    return _connect_pair({"plant": forward, "controller": back}, wires, forward.names)


def _read_named_parts(parts: object) -> list[Part]:
    if not isinstance(parts, list | tuple) or not parts:
        raise TypeError(
            f"`parts` must be a list of one or more systems, got {type(parts).__name__}."
        )
    for i, part in enumerate(parts):
        if not isinstance(part, Equations):
            raise _not_a_system(part, f"`parts[{i}]`", "a jaxmor System")
        if not (given_names(part).inputs and given_names(part).outputs):
            raise ValueError(
                f"`parts[{i}]` needs names for its inputs and its outputs. Give them with "
                "`.named(inputs=..., outputs=...)`."
            )
    return list(map(Part, parts))


def _check_names(taken: Sequence[str], given: Sequence[str], opened: Names) -> None:
    """The parts take these inputs and give these outputs."""
    sources = collections.Counter(given)
    wanted = set(taken)
    is_open = set(opened.inputs)
    faults = {
        "`inputs` lists {}, which no part takes": [x for x in opened.inputs if x not in wanted],
        "`inputs` lists {}, which a part feeds already": [x for x in opened.inputs if x in sources],
        "`outputs` lists {}, which no part gives": [x for x in opened.outputs if x not in sources],
        "nothing feeds {}, which `inputs` does not list": [
            x for x in taken if x not in sources and x not in is_open
        ],
        "several parts give {}": [x for x in (*taken, *opened.outputs) if sources[x] > 1],
    }
    found = [text.format(_listed(names)) for text, names in faults.items() if names]
    if found:
        raise ValueError(
            f"The names do not match: {'; '.join(found)}. The parts take {_listed(taken)}, and "
            f"give {_listed(given)}."
        )


def _by_name(targets: Sequence[str], sources: Sequence[str]) -> Entries:
    places = {name: j for j, name in enumerate(sources)}
    rows = np.flatnonzero([name in places for name in targets])
    columns = np.array([places[name] for name in targets if name in places], int)
    return Entries.ones(rows, columns, (len(targets), len(sources)))


def interconnect(parts: Sequence[S], *, inputs: Sequence[str], outputs: Sequence[str]) -> S:
    """One `System`, in which each input of a part is fed by the output of the same name.

    Its states are those of the parts in turn. They share one vector `p`: by name where their
    parameters have names, and else by position.

    What follows holds for `feedback` and the operators too. The states come in this order:

    - Those of each part, in the order in which the parts were written.
    - If a dense result mixes first and second order, the velocities of each second-order part. The
      result is then of first order, so they go into `x0` and not `v0`.
    - Any signals that are kept as algebraic states.

    The result is sparse if a part is sparse with more than 16 states, or if the parts have more
    than 400 together. It then keeps the second order, and first-order states have no mass.

    A signal is kept as a state if it senses and drives many states of a sparse system, since K
    would get a dense block; if it holds a delay or a derivative and multiplies a term in `N`, which
    takes the present state only; if it depends on `p` and is then delayed, since `p` must act
    first; or if it closes an algebraic loop through a function of s, which has no finite inverse.
    Such a state starts at zero or at its entry of `x0`, and jumps to its value just after the first
    output sample.

    An algebraic loop of feedthroughs is solved on connecting, also if it depends on `p`. One
    without a unique solution is refused: at once if it is constant, and else at such a `p`. A loop
    of over 1000 signals, or over 4 that depend on `p`, is kept as algebraic states.

    The result warns if `p` leaves a reduced part's box or jumps further than it allows; if
    `transfer` leaves a part's band, or most of an input lies above it; and if an open input leaves
    the range of a part that it feeds directly or through a known number.

    Args:
        parts: systems whose inputs and outputs have names, from `System.named`.
        inputs: the names of the inputs that no output feeds. Each drives all parts that take it.
        outputs: the names of the outputs to keep, which may feed other parts too.

    Raises:
        ValueError: if the names do not match, or an algebraic loop has no unique solution.
    """
    read = _read_named_parts(parts)
    opened = Names(
        *(read_names(x, key, 0, True) for x, key in [(inputs, "inputs"), (outputs, "outputs")])
    )
    if not (opened.inputs and opened.outputs):
        raise ValueError("`inputs` and `outputs` must each list at least one name.")
    taken = [name for part in read for name in part.names.inputs]
    given = [name for part in read for name in part.names.outputs]
    _check_names(taken, given, opened)
    wires = Wires(
        F=_by_name(taken, given),
        G=_by_name(taken, opened.inputs),
        R=_by_name(opened.outputs, given),
    )
    system = connect(read, wires, opened, lambda index: repr(taken[index]))
    check_distinct(names_of(system))
    return system
