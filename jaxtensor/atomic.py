"""Writes that cannot leave half a file."""

import contextlib
import os
import secrets
from pathlib import Path

drafts: set[Path] = set()  # for a handler that ends the process without unwinding


def write_atomically(path: Path, data: bytes) -> None:
    """Write the whole file, or leave what was there."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    drafts.add(draft)
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise ValueError(f"{path}: cannot be written: {error.strerror}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
        drafts.discard(draft)
