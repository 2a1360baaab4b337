"""Providing jaxmor's dependencies on a machine without a network, from a folder of wheels.

They go into a folder of their own, so the machine's packages stay as they are. Its JAX is never
replaced, because that is the one which knows the GPU. This needs only the standard library and pip.
"""

import importlib
import importlib.metadata
import json
import pathlib
import platform
import re
import shlex
import subprocess
import sys
import tomllib

ROOT = pathlib.Path(__file__).resolve().parents[1]


class Unavailable(Exception):
    """Its message says what to do."""


def requirements() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    return project["dependencies"] + project["optional-dependencies"]["fem"]


def _release(version: str) -> list[int]:
    """The leading numbers, without zeros at the end."""
    numbers = [int(x) for x in re.findall(r"\d+(?:\.\d+)*", version)[0].split(".")]
    while numbers and numbers[-1] == 0:
        numbers.pop()
    return numbers


def _name(requirement: str) -> str:
    return re.split("[<>=]", requirement)[0]


def _is_met(requirement: str) -> bool:
    try:
        installed = _release(importlib.metadata.version(_name(requirement)))
    except importlib.metadata.PackageNotFoundError:
        return False
    lowest = re.findall(r">=([\d.]+)", requirement)
    beyond = re.findall(r"<([\d.]+)", requirement)
    is_new_enough = all(installed >= _release(bound) for bound in lowest)
    return is_new_enough and all(installed < _release(bound) for bound in beyond)


def _how_to_carry(missing: list[str]) -> str:
    command = ["pip", "download", "--dest", "wheels", "--only-binary", ":all:"]
    command += ["--python-version", platform.python_version()]
    if sys.platform == "linux":
        for standard in ("manylinux_2_28", "manylinux2014"):
            command += ["--platform", f"{standard}_{platform.machine()}"]
    return (
        f"{sys.executable} lacks {', '.join(missing)}.\n"
        f"On a machine with a network, run\n\n    {shlex.join(command + missing)}\n\n"
        "Bring the folder here, and run `scripts/gpu --wheels wheels`. The wheels of what is "
        "installed here may stay behind, as a rule the large ones of jaxlib, NumPy and SciPy."
    )


def _pip_install(*arguments: str) -> str:
    command = [sys.executable, "-m", "pip", "install", "--no-index", "--quiet"]
    command += ["--disable-pip-version-check", *arguments]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode != 0:
        raise Unavailable(result.stderr.strip())
    return result.stdout


def _install(missing: list[str], wheels: pathlib.Path, target: pathlib.Path) -> None:
    # With `--target`, pip overlooks what is installed. So a dry run chooses the wheels.
    report = _pip_install("--find-links", str(wheels), "--dry-run", "--report", "-", *missing)
    chosen = {
        x["metadata"]["name"]: x["download_info"]["url"] for x in json.loads(report)["install"]
    }
    if chosen.keys() & {"jax", "jaxlib"}:
        raise Unavailable(f"The wheels in {wheels} need another version of JAX than this one.")
    print(f"Installing {', '.join(chosen)} for this run.", file=sys.stderr)
    _pip_install("--no-deps", "--no-compile", "--target", str(target), *chosen.values())


def provide(needed: list[str], wheels: pathlib.Path | None, target: pathlib.Path) -> None:
    """Make these requirements importable, by installing into `target`, or raise `Unavailable`."""
    missing = [requirement for requirement in needed if not _is_met(requirement)]
    if not missing:
        return
    for requirement in missing:
        if _name(requirement) == "jax":
            raise Unavailable(
                f"jaxmor needs {requirement}, which {sys.executable} lacks. Upgrade JAX together "
                "with its plugin for the GPU, or set PYTHON to another interpreter."
            )
    if wheels is None:
        raise Unavailable(_how_to_carry(missing))
    try:
        _install(missing, wheels, target)
    except Unavailable as error:
        raise Unavailable(f"{error}\n\n{_how_to_carry(missing)}") from None
    sys.path.insert(0, str(target))
    importlib.invalidate_caches()
