"""Keeping compiled programs between runs of the command."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def _folder() -> Path | None:
    """The user's cache folder for jaxmor, or `None` if it cannot be written."""
    variable, default = {
        "win32": ("LOCALAPPDATA", "~/AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "~/Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", "~/.cache"))
    try:
        folder = Path(os.environ.get(variable) or default).expanduser() / "jaxmor"
        # It holds machine code, so nobody else may write to it.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


@contextlib.contextmanager
def compiled_programs_kept(wanted: bool) -> Iterator[None]:
    """Turn JAX's persistent cache on within the block, unless the user has set up their own."""
    off = not wanted or os.environ.get("JAXMOR_NO_CACHE") not in (None, "", "0")
    folder = None if off or jax.config.values["jax_compilation_cache_dir"] else _folder()
    options: dict[str, object] = {}
    if folder is not None:
        options["jax_compilation_cache_dir"] = str(folder)
        options["jax_persistent_cache_min_compile_time_secs"] = 0.0
    before = {name: jax.config.values[name] for name in options}

    def apply(values: dict[str, object]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
            compilation_cache.reset_cache()

    apply(options)
    try:
        with warnings.catch_warnings():
            # A damaged entry or a full disk only costs the compilation.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        apply(before)
