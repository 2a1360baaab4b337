"""Finding the one model among a file's variables, and building its system."""

from typing import NamedTuple

from ..._model import MatrixSum, System, as_sum
from ..formats import MAX_DIMENSION, FileError, Variable
from .first_order import read_first_order
from .lookup import Names, RoleLookup, as_argument, is_square, own_name, scalar_value, scope_of
from .matrices import MatrixReader
from .polynomials import read_input_terms, read_state_terms
from .ports import (
    Port,
    Ports,
    add_ports,
    describe_labels,
    used_rows,
    with_rates,
    with_rayleigh,
    without_empty_rows,
)
from .second_order import read_second_order
from .unused import check_unused

_FIRST_ONLY, _SECOND_ONLY = ("A", "delays", "Ad", "alpha"), ("M", "K", "Cv", "Ca", "feedthrough")
_HOW = (
    f"Say which variable is which, as in {as_argument({'A': '...', 'B': '...', 'C': '...'})}, or "
    "with M, D and K in place of A. A name may have a sign, and "
    f"{as_argument({'A': ['A0', 'A1']})} is "
    "A0 + p A1. Other sums must be formed in Python, and passed to `first_order` or `second_order`."
)


class Found(NamedTuple):
    system: System
    facts: dict[str, str]
    """What it was made from."""
    has_ports: bool = True


def build_system(
    variables: list[Variable], names: Names, ports: Ports, column_major: bool
) -> Found:
    """The one model among the variables. What is ambiguous raises, and what is unused warns.

    `column_major` says that a 3-D array stacks its matrices along the last axis, as MATLAB does.
    """
    lookup = RoleLookup(variables, names, column_major)
    role, state_matrix = _find_state_matrix(lookup)
    lookup.scopes = {scope_of(state_matrix)}
    lookup.lower_case = own_name(state_matrix) == role.lower()
    _refuse_unsupported(lookup)
    if state_matrix.read is None or not is_square(state_matrix):
        raise lookup.error(f"{role} must be a square matrix, but it is {state_matrix}.", _HOW)
    n = state_matrix.shape[0] if state_matrix.shape else 1
    if n > MAX_DIMENSION:
        raise FileError(f"{state_matrix} declares more states than the limit of {MAX_DIMENSION:,}.")
    for other in _SECOND_ONLY if role == "A" else _FIRST_ONLY:
        if lookup.given.get(other) is not None:
            order = "first" if role == "A" else "second"
            raise ValueError(f"`names` has {other!r}, which a {order}-order model does not have.")
    if "Cp" in lookup.given:
        lookup.given.setdefault("C", lookup.given["Cp"])
    if ports.rayleigh is not None and role == "A":
        raise ValueError("`rayleigh` needs a model with M and K, but this is of first order.")
    reader, labels = MatrixReader(lookup, n), state_matrix.labels
    has_ports = bool(ports.drive or "B" in lookup.given or lookup.named("B"))
    stand_ins = ports.optional and not has_ports
    rows = add_ports(lookup, Ports([Port(0)], [Port(0)]) if stand_ins else ports, n, labels)
    K, B, C, D = (read_first_order if role == "A" else read_second_order)(reader, state_matrix)
    if any(rates := [port.rate for port in ports.sense or ()]) and has_ports:
        C = _with_rates(as_sum(C, "C", "row"), rates, role)
    H, N = read_state_terms(reader), read_input_terms(reader, B.shape[1])
    check_unused(lookup, n)
    K = K if ports.rayleigh is None else with_rayleigh(K, *ports.rayleigh)
    B, C, used = as_sum(B, "B", "column"), as_sum(C, "C", "row"), used_rows(K, (0, 1))
    for name, given, row in rows if has_ports else []:
        if not used[row]:
            raise FileError(f"`{name}` has {given!r}, which is empty in every matrix: it is fixed.")
    used |= has_ports & (used_rows(B, (0,)) | used_rows(C, (1,)))
    # The empty rows of K could still take part in a nonlinear term.
    if used.any() and not (used.all() or H or N):
        K, B, C = without_empty_rows(K, B, C, used, labels)
    facts = {
        role: ", ".join(x) for role, x in reader.roles.items() if has_ports or role not in "BC"
    }
    facts |= {} if labels is None else {"labels": describe_labels(labels)}
    return Found(System(K, B, C, D=D, H=H, N=N), facts, has_ports)


def _with_rates(C: MatrixSum, rates: list[int], role: str) -> MatrixSum:
    if role == "A" or len(C.matrices) > 1:
        raise ValueError(
            "A velocity or an acceleration in `sense` needs a model with M and K, and without Cv."
        )
    return as_sum(with_rates(C.matrices[0].to_host(), rates), "C", "row")


def _find_state_matrix(lookup: RoleLookup) -> tuple[str, Variable]:
    """The A or the K of the one model in the file."""
    given = {role for role, value in lookup.given.items() if value is not None}
    for role in "AK":
        if role in given:
            return role, lookup.given[role]
    found: list[tuple[str, Variable]] = []
    complete = []
    for scope in dict.fromkeys(map(scope_of, lookup.variables)):
        lookup.scopes = {scope}
        A, M, K = (
            [] if role in lookup.given else [v for v in lookup.named(role) if v.read and v.size]
            for role in "AMK"
        )
        masses = [lookup.given["M"]] if "M" in given else M
        here = [("A", v) for v in A if not given & set(_SECOND_ONLY)]
        here += [("K", v) for v in K if is_square(v) and v.size in (m.size for m in masses)]
        found += here
        complete += here if lookup.named("B") else []
    found = complete or found
    # Scalars such as `a`, `m` and `k` are physical constants if there is a matrix.
    found = [f for f in found if f[1].size > 1 and is_square(f[1])] or found
    if not found:
        raise lookup.error("There is no matrix A, and no pair M and K.", _HOW)
    if len(found) > 1:
        choices = " or ".join(as_argument({role: v.label}) for role, v in found)
        raise lookup.error("The file holds more than one model.", f"Choose with {choices}.")
    return found[0]


def _refuse_unsupported(lookup: RoleLookup) -> None:
    scopes, lookup.scopes = lookup.scopes, lookup.scopes | {""}
    given = lookup.given.get("Ts")
    steps = lookup.named("ts|dt|sampling_time") if "Ts" not in lookup.given else [given]
    lookup.scopes = scopes
    for step in steps:
        if step and (value := scalar_value(step)):
            raise FileError(
                f"It is a discrete-time model ({step.label} = {value:g}), and jaxmor reduces "
                "continuous-time models only. If that variable is not the model's sampling time, "
                f"pass {as_argument({'Ts': None})}."
            )
    for lag in lookup.named("(input|output|internal|io)delay"):
        if lag.read and lag.size and abs(lag.read()).sum():
            raise FileError(
                f"`{lag.label}` is not zero, and such delays are not read. Build the system with "
                "`structured` and `delay`."
            )
