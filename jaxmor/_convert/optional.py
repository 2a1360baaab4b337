"""Importing an optional dependency at the moment it is needed."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"This needs the package {package}: pip install 'jaxmor[{extra}]'", name=package
        ) from error
    return importlib.import_module(module)
