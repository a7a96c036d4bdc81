"""Compiled code kept on disk, so that a second run starts fast."""

import contextlib
import os
import warnings
from pathlib import Path

import jax

_MOST_BYTES = 500e6


def keep_compiled_code() -> None:
    """In the user's cache folder, unless JAX was given another. Without either, nothing is kept."""
    if not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return
    if folder() is None:
        try:
            own = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtensor"
            own.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
            _prune(own)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(own))
    # A price is made of a hundred small programs.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def ignore_its_warnings() -> None:
    """What cannot be read or written is simply compiled again."""
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def folder() -> str | None:
    enabled = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    return jax.config.jax_compilation_cache_dir if enabled else None  # type: ignore[attr-defined]


def _prune(own: Path) -> None:
    """Delete the oldest programs beyond the limit, and any that an interrupt left empty."""
    with contextlib.suppress(FileNotFoundError):  # another run is doing the same
        entries = [(path.stat(), path) for path in own.glob("*-cache")]
        held = 0
        for facts, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            held += facts.st_size
            if held > _MOST_BYTES or not facts.st_size:
                path.unlink()
