"""JAX's persistent compilation cache, private and bounded, so that a second run starts fast."""

import contextlib
import functools
import os
import re
import stat
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

SUFFIX = ".executable"  # of the entries of `executables`
_MOST_BYTES = 500e6
_FAILURE = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"

_checked: set[str] = set()


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled code on disk, as the command line does, so that later processes start fast.

    Call it at any time; it serves what is compiled from then on, your own JAX code too. The
    default `folder` is JAX's `jax_compilation_cache_dir` if that is set, or else `jaxtensor` in
    your cache folder. A folder that others can write to is not used, with a warning.
    """
    if not isinstance(folder, str | os.PathLike | None) or folder == "":
        raise ValueError(f"folder must be the name of a folder, got {folder!r}.")
    given = in_use() if folder is None else os.path.expanduser(folder)
    if not jax.config.jax_enable_compilation_cache or given == "":  # type: ignore[attr-defined]
        return
    if given and "://" in given:  # a bucket, whose permissions do not show
        return _use(given)
    try:
        path = Path(os.path.realpath(given or _default_folder()))
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        exposed = _exposed(path)
    except (OSError, RuntimeError) as error:
        if folder is not None:
            raise ValueError(f"{given}: cannot hold the compilation cache: {error}") from None
        return turn_off()
    if exposed is not None:
        warnings.warn(
            f"the compilation cache {path} is not used, since others can write to {exposed} and "
            "so make you run their code. Delete the cache, or set JAX_COMPILATION_CACHE_DIR to a "
            "private folder.",
            stacklevel=2,
        )
        return turn_off()
    # JAX's entries in a folder that the user named may belong to other programs.
    _prune([x for x in _entries(path) if given is None or x[0].suffix == SUFFIX])
    _use(str(path))
    _checked.add(str(path))


def _use(name: str) -> None:
    # A price is made of many small programs.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_compilation_cache_dir", name)
    compilation_cache.reset_cache()  # JAX reads the setting at its first compilation only
    discard_failed_entries()


def turn_off() -> None:
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()


def in_use() -> str | None:
    """The folder of JAX's cache, if it has one."""
    enabled = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    return jax.config.jax_compilation_cache_dir if enabled else None  # type: ignore[attr-defined]


def private_folder() -> str | None:
    """That folder, if `enable_compilation_cache` chose it and found it private."""
    return name if (name := in_use()) in _checked else None


def _default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtensor"


def _exposed(path: Path) -> Path | None:
    """The folder, a parent or an entry, if another user can change it."""
    if sys.platform == "win32":  # whose permissions are not in the mode
        return None
    owners, facts = (0, os.geteuid()), path.stat()
    if facts.st_uid not in owners or facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return path
    for parent in path.parents:
        if _is_shared(above := parent.stat()) and not above.st_mode & stat.S_ISVTX:
            return parent
    may_enter = facts.st_mode & (stat.S_IXGRP | stat.S_IXOTH)
    for entry, each in _entries(path):
        if each.st_uid not in owners or (may_enter and _is_shared(each)):
            return entry
    return None


def _is_shared(facts: os.stat_result) -> bool:
    """Many systems give each user a group of their own, which may write to all their files."""
    import grp
    import pwd

    if facts.st_mode & stat.S_IWOTH or not facts.st_mode & stat.S_IWGRP:
        return bool(facts.st_mode & stat.S_IWOTH)
    with contextlib.suppress(KeyError):
        group, user = grp.getgrgid(facts.st_gid), pwd.getpwuid(os.geteuid())
        return {group.gr_name, *group.gr_mem} != {user.pw_name}
    return True


def _entries(path: Path) -> list[tuple[Path, os.stat_result]]:
    found = []
    for entry in [*path.glob("*-cache"), *path.glob(f"*{SUFFIX}")]:
        with contextlib.suppress(FileNotFoundError):  # another run has deleted it
            found.append((entry, entry.stat()))
    return found


def _prune(entries: list[tuple[Path, os.stat_result]]) -> None:
    """Delete the oldest programs beyond the limit."""
    held = 0
    for entry, facts in sorted(entries, key=lambda each: -each[1].st_mtime):
        if (held := held + facts.st_size) > _MOST_BYTES:
            with contextlib.suppress(OSError):
                entry.unlink()


def discard_failed_entries() -> None:
    """In place of JAX's warning of each, whatever the filters. Other warnings show as before."""
    warnings.filterwarnings("always", _FAILURE)
    if getattr(warnings.showwarning, "func", None) is not _show_or_discard:
        warnings.showwarning = functools.partial(_show_or_discard, warnings.showwarning)


def _show_or_discard(show: Callable[..., None], message: object, *rest: Any, **named: Any) -> None:
    if not _discard_failed_entry(str(message)):
        show(message, *rest, **named)


def _discard_failed_entry(warning: str) -> bool:
    """Whether this is JAX's warning of an entry that it failed on, which is then deleted.

    JAX goes on to compile the program, but would never overwrite the entry.
    """
    if not (match := re.match(_FAILURE, warning)):
        return False
    # The warning names the function, which has an entry for each shape.
    namesakes = list(Path(str(in_use())).glob(f"{match[2]}-*-cache"))
    damaged = [entry for entry in namesakes if not _is_whole(entry)]
    for entry in damaged or namesakes * (match[1] == "reading"):
        with contextlib.suppress(OSError):
            entry.unlink()
    return True


def _is_whole(entry: Path) -> bool:
    try:
        from jax._src.compilation_cache import decompress_executable

        return bool(decompress_executable(entry.read_bytes()))
    except Exception:  # each of JAX's codecs has its own, and its private names may move
        return False
