"""Which variable plays which role, by the user's `names` or by its own name."""

import dataclasses
import re
import shlex
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from ..formats import FileError, Variable

_ROLES = re.compile(
    r"[ABCDEKMNH]|C[pva]|feedthrough|delays|Ad|alpha|Ts|H([2-9]|1[0-2])|N_deg([2-9]|1[0-2])"
    r"|unused"
)
_LISTS, _AFFINE = ("N", "Ad", "unused"), ("A", "B", "C", "D", "E", "K", "M", "Cp", "Cv", "Ca")
_TRANSPOSES = {"B": "C", "C": "B", "Cp": "B", "Cv": "B", "Ca": "B"}
_LISTED = 40
"""The most variables that an error lists, so that its advice stays on the screen."""

Fits: TypeAlias = Callable[[Variable], bool]
"""Whether a variable has the shape that a role needs."""

Names: TypeAlias = dict[str, str | list[str | None] | None]
"""For each role, the variable, the variables of a sum or of each input, or none."""


def check_names(names: object) -> Names:
    if names is not None and not isinstance(names, Mapping):
        raise TypeError('`names` must map roles to variables, as in {"A": "stiffness"}.')
    for role, value in (names or {}).items():
        if not isinstance(role, str) or not _ROLES.fullmatch(role):
            raise ValueError(
                f"`names` has the unknown role {role!r}. Its keys are roles (A, B, C, D, E, M, K, "
                "Cv, Ca, feedthrough, N, H2, H3, N_deg2, delays, Ad, alpha, Ts, unused), and its "
                "values are the file's variables."
            )
        many = role in _LISTS + _AFFINE and isinstance(value, list | tuple)
        if not all(v is None or isinstance(v, str) for v in (value if many else [value])):
            raise TypeError(f"`names[{role!r}]` must be a variable's name or None, got {value!r}.")
    return dict(names or {})


def as_argument(names: Names) -> str:
    """For advice: how to give these names in Python, and in brackets on the command line."""
    entries = []
    words = []
    for role, value in names.items():
        labels = value if isinstance(value, list) else [value]
        literal = ", ".join("None" if label is None else f'"{label}"' for label in labels)
        if isinstance(value, list):
            literal = f"[{literal}]"
        entries.append(f'"{role}": {literal}')
        words.append(f"{role}=" + ",".join(label or "none" for label in labels))
    return f"names={{{', '.join(entries)}}} (--names {shlex.join(words)})"


def scope_of(variable: Variable) -> str:
    # The SuiteSparse collection keeps all but one of a model's matrices in `Problem.aux`.
    return variable.name.rpartition(".")[0].removesuffix(".aux")


def own_name(variable: Variable) -> str:
    # M-M.E.S.S. calls its matrices `A_` and `E_`.
    return variable.alias or variable.name.rpartition(".")[2].removesuffix("_")


def is_square(variable: Variable) -> bool:
    shape = variable.shape
    return variable.size == 1 or (len(shape) == 2 and shape[0] == shape[1] > 0)


def scalar_value(variable: Variable | None) -> complex | None:
    """The number that a 1x1 variable holds, and `None` for any other."""
    if variable is None or variable.read is None or variable.size != 1 or variable.parts:
        return None
    return variable.read().sum()


class RoleLookup:
    """Finds the variable for a role, such as A or K, and records which ones were read.

    A role in `names` is settled. Any other goes to the variable of that name in `scopes`, the
    structs that hold the model.
    """

    def __init__(self, variables: list[Variable], names: Names, column_major: bool):
        self.variables, self.column_major = variables, column_major
        self.taken: set[Variable] = set()
        self.used: set[Variable] = set()
        self.given: dict[str, Any] = {role: self._entry(role, v) for role, v in names.items()}
        self.scopes = {""}
        self.lower_case = False

    def error(self, problem: str, remedy: str) -> FileError:
        found = ", ".join(map(str, self.variables[:_LISTED])) or "no variables"
        if len(self.variables) > _LISTED:
            found += f" and {len(self.variables) - _LISTED} more"
        if any(variable.kind == "MATLAB object" for variable in self.variables):
            remedy += " An `ss` object cannot be read: save the results of `dssdata` instead."
        return FileError(f"{problem} Found: {found}. {remedy}")

    def ambiguous(self, role: str, candidates: list[Variable], meaning: str) -> FileError:
        problem = f"{' and '.join(v.label for v in candidates)} could each be {meaning}."
        choice = as_argument({role: candidates[0].label})
        return self.error(problem, f"Choose one, as in {choice}.")

    def use(self, variable: Variable | None) -> None:
        while variable is not None:
            self.used.add(variable)
            variable = variable.source

    def _entry(
        self, role: str, value: str | list[str | None] | None
    ) -> Variable | list[Variable | None] | None:
        labels = [v.label for v in self.variables]
        if isinstance(value, str) and "," in value and value not in labels:
            value = [None if x.strip().lower() == "none" else x.strip() for x in value.split(",")]
        if not isinstance(value, list | tuple):
            return None if value is None else self._resolve(role, value)
        parts = [None if name is None else self._resolve(role, name) for name in value]
        if role in _LISTS:
            return parts
        first = next(filter(None, parts), None)
        if first is None or len(parts) == 1:
            return first
        return dataclasses.replace(first, parts=tuple(parts))

    def _resolve(self, role: str, name: str, transposed: bool = False) -> Variable:
        """The variable that `name` stands for, which may be negated or transposed."""
        for spelling in (str, str.lower):
            wanted = spelling(name)
            matches = [v for v in self.variables if wanted in map(spelling, (v.name, v.label))]
            matches = matches or [v for v in self.variables if wanted == spelling(own_name(v))]
            if len(matches) == 1:
                self.taken.add(matches[0])
                found = matches[0]
                if found.in_role is None:
                    return found
                stored_as = _TRANSPOSES.get(role, role) if transposed else role
                return dataclasses.replace(found.in_role(stored_as), source=found)
        if name.startswith("-") and not matches:
            plain = self._resolve(role, name[1:], transposed)
            negative = (read := plain.read) and (lambda: -read())
            return dataclasses.replace(plain, read=negative, cells=None, file=name, source=plain)
        if name.endswith(".T") and not matches:
            taken = set(self.taken)
            source = self._resolve(role, name[:-2], not transposed)
            # `"C": "B.T"` leaves B its own role.
            self.taken = taken
            transpose = (stored := source.read) and (lambda: stored().T)
            shape = source.shape[::-1]
            return Variable(f"{source.name}_T", shape, transpose, file=name, source=source)
        raise self.error(
            f"{role} in `names` is {name!r}, which matches {len(matches) or 'no'} variables.",
            "Use one of these names.",
        )

    def named(self, pattern: str) -> list[Variable]:
        """The model's variables with such a name, in any case, that have no other role."""
        return [
            v
            for v in self.variables
            if scope_of(v) in self.scopes
            and v not in self.taken
            and re.fullmatch(pattern, own_name(v), re.IGNORECASE)
        ]

    def has_same_case(self, variable: Variable) -> bool:
        """Whether it is spelled like the model's matrices: beside `A`, an `e` is rarely E."""
        name = own_name(variable)
        return len(name) > 1 or name.islower() == self.lower_case

    def usual(self, role: str, pattern: str, fits: Fits) -> Variable | None:
        """The variable of that name. One that does not fit is returned only if spelled alike."""
        named = self.named(pattern)
        best = [v for v in named if self.has_same_case(v)] or [
            v for v in named if v.read and fits(v)
        ]
        if len(best) > 1:
            raise self.ambiguous(role, best, role)
        if not best:
            return None
        # A number `d` is the feedthrough beside `A`, `b` and `c`, but may be anything beside `B`.
        found = best[0]
        case = own_name(found).islower()
        peers = [v for v in self.named("B|C") if own_name(v).islower() == case]
        if found.size == 1 and not (self.has_same_case(found) or peers or role == "M"):
            if not scalar_value(found):
                return None
            raise self.error(
                f"The number {found.label} may be {role}, or unrelated.",
                f"Pass {as_argument({role: found.label})} or {as_argument({role: None})}.",
            )
        return found

    def find(self, role: str, fits: Fits = lambda v: True, pattern: str = "") -> Any:
        """The variable for a role, or `None` if there is none or it is empty."""
        found = self.given[role] if role in self.given else self.usual(role, pattern or role, fits)
        return None if isinstance(found, Variable) and found.read and not found.size else found
