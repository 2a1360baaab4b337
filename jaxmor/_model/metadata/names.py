"""The user's names for inputs, outputs and parameters. They are text, and never code or markup."""

import collections
import unicodedata
from collections.abc import Iterable, Mapping, Set
from typing import NamedTuple

_LETTERS = {"inputs": "u", "outputs": "y", "parameters": "p"}


class Names(NamedTuple):
    """A group without names is empty."""

    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()

    def filled(self, *counts: int) -> "Names":
        """So many in each group, with `u0`, `y0`, `p0` and so on for those that are missing."""
        return Names(
            *(
                (*given, *(f"{letter}{i}" for i in range(len(given), count)))[:count]
                for given, letter, count in zip(self, _LETTERS.values(), counts)
            )
        )

    def label(self, group: str, index: int) -> str:
        """For a sentence: `output 'tip'`, or `output 0`, or `parameter p[0]`."""
        given, noun = getattr(self, group), group.removesuffix("s")
        if index < len(given):
            return f"{noun} '{given[index]}'"
        return f"{noun} p[{index}]" if group == "parameters" else f"{noun} {index}"


def _is_one_line(name: str) -> bool:
    """XML cannot hold most control characters, nor UTF-8 half of a surrogate pair."""
    kinds = {unicodedata.category(letter) for letter in name}
    return not (kinds & {"Cc", "Cs", "Zl", "Zp"} or {"\ufffe", "\uffff"} & set(name))


def read_names(given: object, group: str, count: int, or_more: bool = False) -> tuple[str, ...]:
    """A string stands for a list of one, and an empty list for no names."""
    given = [given] if isinstance(given, str) else given
    ordered = isinstance(given, Iterable) and not isinstance(given, Set | Mapping)
    names = tuple(given) if ordered else (given,)  # type: ignore[arg-type]
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"`{group}` must be a list of strings, got {type(name).__name__}.")
        if not name.strip() or not _is_one_line(name):
            raise ValueError(f"Each name in `{group}` must be one line of text, got {name!r}.")
    if names and (len(names) < count or (len(names) > count and not or_more)):
        raise ValueError(
            f"`{group}` has {len(names)} name(s), but the system has {count} {group[:-1]}(s)."
        )
    return tuple(map(str, names))


def check_distinct(names: Names) -> None:
    """They head the columns of one table, and name the variables of one FMU."""
    for name, count in collections.Counter(name for group in names for name in group).items():
        if count > 1:
            groups = " and ".join(f"`{key}`" for key, x in zip(_LETTERS, names) if name in x)
            raise ValueError(f"All names must differ, but {name!r} is {count} times in {groups}.")
