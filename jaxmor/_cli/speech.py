"""Printing, with the library's arguments spelled as the options of the same name."""

import re
import sys
from argparse import Namespace

_FLAGS = (
    "order|error|tol|band|memory|keep|dt|amplitude|inputs|names|drive|sense|rayleigh"
    "|young|poisson|density|fixed|law|degree|ignore|field|peaks|mode|harmonics|count|damping"
)


def with_flags(text: str) -> str:
    """Messages put an argument in backticks, and `error` is --error here."""
    return re.sub(rf"`({_FLAGS})`", r"--\1", text)


def say(options: Namespace, label: str, text: str) -> None:
    if not getattr(options, "quiet", False):
        print(f"{label:<10} {text}", flush=True)


def complain(kind: str, text: str) -> None:
    print(f"jaxmor: {kind}: {with_flags(' '.join(text.split()))}", file=sys.stderr, flush=True)
