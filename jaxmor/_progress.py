"""Progress bars, for whoever is watching."""

import contextlib
import sys
from typing import Any

from ._settings import settings


class _NoBar(contextlib.AbstractContextManager):
    def __exit__(self, *_: Any) -> None:
        return None

    def update(self, *_: Any, **__: Any) -> None:
        return None

    set_postfix = update


def progress_bar(total: int | None, description: str, unit: str) -> Any:
    automatic = settings.progress == "auto"
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if automatic else settings.progress):
        return _NoBar()  # Even a disabled bar starts a thread and makes a process lock.
    from tqdm import tqdm

    return tqdm(total=total, desc=description, unit=unit, leave=False, delay=2.0 * automatic)
