"""Progress bars, for whoever is watching."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from .settings import settings

if TYPE_CHECKING:
    from tqdm import tqdm


class _NoBar(contextlib.AbstractContextManager):
    def __exit__(self, *_: Any) -> None:
        return None

    def update(self, *_: Any, **__: Any) -> None:
        return None

    set_postfix = set_description_str = update


def progress_bar(total: int | None, description: str, unit: str, **options: Any) -> "tqdm | _NoBar":
    automatic = settings.progress == "auto"
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if automatic else settings.progress):
        return _NoBar()  # Even a disabled bar starts a thread and makes a process lock.
    from tqdm import tqdm

    options = {"delay": 2.0 * automatic, **options}
    return tqdm(total=total, desc=description, unit=unit, leave=False, **options)


@contextlib.contextmanager
def stages(long: bool) -> Iterator[Callable[[str], None]]:
    """Gives a function that shows what is being done. A `long` task shows its first stage too."""
    options: dict[str, Any] = {"bar_format": "{desc} [{elapsed}]", "mininterval": 0}
    with progress_bar(None, "", "", **options, **({"delay": 0} if long else {})) as bar:

        def say(text: str) -> None:
            bar.set_description_str(text, refresh=False)
            bar.update()

        yield say
