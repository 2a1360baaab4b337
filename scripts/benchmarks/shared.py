"""The test models and the plain NumPy solvers that lie beside the public data."""

import functools
import importlib
import os
import pathlib
import sys
from types import ModuleType
from unittest import mock

DATA = pathlib.Path(os.environ.get("JAXMOR_DATA", "../shared/data"))
SHARED = DATA.parent
TRIALS = SHARED / "trials"


@functools.cache
def trial(name: str = "enrichment") -> ModuleType:
    """Its `.meshes` is not the module of that name beside these scripts."""
    ours = sys.modules.pop("meshes", None)
    with mock.patch.object(sys, "path", [str(TRIALS), str(SHARED / "models"), *sys.path]):
        module = importlib.import_module(name)
    sys.modules.pop("meshes", None)
    if ours is not None:
        sys.modules["meshes"] = ours
    return module
