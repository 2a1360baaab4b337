"""The values of a manifest, checked as they are read."""

import math
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from ..formats import FileError, damaged

T = TypeVar("T")


class Node:
    """A value in the manifest, which says where it is when it is not what the format demands."""

    def __init__(self, value: Any, where: str):
        self.value, self.where = value, where

    def invalid(self, wanted: str) -> FileError:
        return damaged(f"`{self.where}` must be {wanted}, got {str(self.value)[:60]}")

    def __getitem__(self, key: str) -> "Node":
        if not isinstance(self.value, dict) or key not in self.value:
            raise self.invalid(f"an object with the key {key!r}")
        return Node(self.value[key], f"{self.where}.{key}")

    @property
    def is_null(self) -> bool:
        return self.value is None

    def items(self, count: int | None = None) -> list["Node"]:
        if not isinstance(self.value, list) or count not in (None, len(self.value)):
            raise self.invalid("a list" if count is None else f"a list of {count}")
        return [Node(value, f"{self.where}[{i}]") for i, value in enumerate(self.value)]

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

    def flag(self) -> bool:
        if not isinstance(self.value, bool):
            raise self.invalid("true or false")
        return self.value

    def unless_null(self, read: Callable[["Node"], T]) -> T | None:
        return None if self.is_null else read(self)

    def interval(self, low: float = -math.inf) -> tuple[float, float]:
        lower, upper = (end.real(low) for end in self.items(2))
        if lower > upper:
            raise self.invalid("a lower and then an upper end")
        return lower, upper
