"""A mesh as the model: its options, and the call of `fem.solid` that they stand for."""

import argparse
import contextlib
from argparse import Namespace
from collections.abc import Container
from pathlib import Path
from typing import cast

from .._io import RATES, has_materials
from .._model import System
from ..fem import _read_mesh, solid
from .speech import say

_SUFFIXES = ".msh", ".inp", ".vtu", ".vtk", ".med", ".mesh", ".xdmf", ".exo"
_CONSTANTS = {"young": "Young's modulus", "poisson": "Poisson's ratio", "density": "the density"}
_FLAGS = *_CONSTANTS, "fixed", "law", "degree"
_DIRECTIONS = {"0": 0, "1": 1, "2": 2, "x": 0, "y": 1, "z": 2}

Place = str | tuple[float, ...] | None


def _constant(text: str) -> tuple[str, float]:
    region, _, value = text.strip().rpartition("=")
    with contextlib.suppress(ValueError):
        return region, float(value)
    raise argparse.ArgumentTypeError(f"must be a number or REGION=NUMBER, got {text.strip()!r}")


def add_mesh_options(command: argparse.ArgumentParser) -> None:
    text = "With any of these, a deck is a solid too, and not the model that CalculiX assembles. "
    text += "Here --drive and --sense take PLACE:DIRECTION. A place is a region's name, a point "
    text += "X,Y,Z, or none for the whole body. A direction is x, y, z, or 0, 1, 2."
    add = command.add_argument_group("a mesh as MODEL", text).add_argument
    for name, what in _CONSTANTS.items():
        text = f"{what}: a number, or REGION=NUMBER for each region"
        add(f"--{name}", nargs="+", action="extend", type=_constant, metavar="VALUE", help=text)
    text = "the places that are held, or none; PLACE:DIRECTION holds one direction (default: a "
    text += "deck's supports, else none)"
    add("--fixed", nargs="+", action="extend", metavar="PLACE", help=text)
    add("--law", choices=("linear", "kirchhoff", "neo-hooke"), help="default: kirchhoff")
    add("--degree", type=int, choices=(1, 2), help="of the displacement field (default: 2)")
    text = "the keywords or element types of a deck to leave out, which are otherwise refused"
    add("--ignore", nargs="+", action="extend", metavar="NAME", help=text)


def _has_mesh_options(options: Namespace) -> bool:
    return any(getattr(options, name) for name in _FLAGS)


def is_mesh(options: Namespace) -> bool:
    """A deck with materials is for `load`, unless an option asks for a solid."""
    path = Path(options.model).expanduser()
    if _has_mesh_options(options) or options.ignore:
        return True
    if path.suffix.lower() == ".inp":
        return not has_materials(path)
    return path.suffix.lower() in _SUFFIXES


def _place(text: str, regions: Container[str]) -> Place:
    if text in regions:
        return text
    with contextlib.suppress(ValueError):
        if "," in text:
            return tuple(map(float, text.strip("()[]").split(",")))
    return None if text.lower() == "none" else text


def _port(text: str, flag: str, regions: Container[str]) -> Place | tuple:
    start, _, rate = text.rpartition(":")
    if rate.lower() in RATES and flag != "fixed":
        return *cast(tuple, _port(start, flag, regions)), rate.lower()
    place, colon, direction = text.rpartition(":")
    if flag == "fixed" and (not colon or text in regions):
        return _place(text, regions)
    if not place or direction.lower() not in _DIRECTIONS:
        raise ValueError(
            f"For a mesh, --{flag} takes PLACE:DIRECTION, with x, y, z or 0, 1, 2 as the "
            f"direction, as in tip:z, 0.5,0,0:z or none:z. Got {text!r}."
        )
    return _place(place, regions), _DIRECTIONS[direction.lower()]


def _material(pairs: list[tuple[str, float]], flag: str) -> float | dict[str, float]:
    values = dict(pairs)
    if len(values) < len(pairs) or "" in values and len(values) > 1:
        raise ValueError(f"--{flag} takes one number, or REGION=NUMBER once for each region.")
    return values.get("", values)


def build_solid(options: Namespace, optional: bool) -> System | None:
    """Describe the mesh. If the solid is `optional`, that is all until an option asks for more."""
    if options.names:
        raise ValueError("--names is for files of matrices, and the model is taken as a mesh.")
    mesh = _read_mesh(options.model, options.ignore or ())
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    cells = ", ".join(f"{len(block.cells)} {block.cell.name}" for block in mesh.blocks)
    say(options, "mesh", f"{len(mesh.points)} nodes, {cells} cells")
    say(options, "extent", ", ".join(f"{x} {a:g} to {b:g}" for x, a, b in zip("xyz", low, high)))
    say(options, "regions", mesh.list_regions() or "none")
    needed = ["drive"] if mesh.stated.constant else [*_CONSTANTS, "drive"]
    missing = ", ".join(f"--{x}" for x in needed if not getattr(options, x))
    if missing and optional and not _has_mesh_options(options):
        say(options, "model", f"none yet (give {missing}, and --fixed)")
        return None
    if missing:
        raise ValueError(f"A mesh needs {missing}.")
    given = [name for name in _CONSTANTS if getattr(options, name)]
    arguments: dict = {name: _material(getattr(options, name), name) for name in given}
    for flag in ("fixed", "drive", "sense"):
        words = [str(word).strip() for word in getattr(options, flag) or ()]
        arguments[flag] = [_port(word, flag, mesh.regions) for word in words] or None
    if arguments["fixed"] is None and mesh.stated.held:
        say(options, "fixed", "as in the deck")
        del arguments["fixed"]
    elif arguments["fixed"] == [None]:
        arguments["fixed"] = None
    for flag in ("law", "degree", "rayleigh"):
        if getattr(options, flag) is not None:
            arguments[flag] = getattr(options, flag)
    return solid(mesh, **arguments)
