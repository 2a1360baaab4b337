"""Printing, with the library's advice in the words of the command line."""

import re
import sys
from argparse import Namespace

_FLAGS = (
    "order|error|tol|band|memory|keep|dt|amplitude|inputs|names|drive|sense|rayleigh"
    "|young|poisson|density|fixed|law|degree|field|peaks|mode|harmonics"
)


def _names(found: re.Match[str]) -> str:
    pairs = re.findall(r'"(\w+)": (\[.*?\]|".*?"|None)', found[1])
    entries = (role + "=" + re.sub(r'[\[\]"]|(?<=,) ', "", value) for role, value in pairs)
    return "--names " + " ".join(entries).replace("None", "none")


def with_flags(text: str) -> str:
    text = re.sub(r"names=\{(.*?[\"\]e])\}", _names, text)
    text = re.sub(r"`names\['(\w+)'\]`", r"\1 in --names", text)
    text = re.sub(r"Pass functions=\{.*\}\.", "Such a file opens only in Python.", text)
    return re.sub(rf"`({_FLAGS})`", r"--\1", text)


def say(options: Namespace, label: str, text: str) -> None:
    if not getattr(options, "quiet", False):
        print(f"{label:<10} {text}", flush=True)


def complain(kind: str, text: str) -> None:
    print(f"jaxmor: {kind}: {with_flags(' '.join(text.split()))}", file=sys.stderr, flush=True)
