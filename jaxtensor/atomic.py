"""Writes that cannot leave half a file."""

import contextlib
import os
import secrets
import shutil
from pathlib import Path

drafts: set[Path] = set()  # for a handler that ends the process without unwinding


def check_writable(path: Path) -> None:
    """Refuse what a renamed draft could not replace, or must not."""
    if not os.path.isdir(path.parent):
        raise ValueError(f"{path}: cannot be written: there is no folder {path.parent}.")
    if os.path.exists(path) and not os.path.isfile(path):
        kind = "a folder" if os.path.isdir(path) else "a device or a pipe"
        raise ValueError(f"{path}: cannot be written: this is {kind}.")


def write_atomically(path: Path, data: bytes) -> None:
    """Write the whole file, or leave what was there. Its permissions and links to it are kept."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}")
    drafts.add(draft)
    try:
        with draft.open("xb") as file:
            with contextlib.suppress(OSError):  # a new file, or a disk without permissions
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise ValueError(f"{path}: cannot be written: {error.strerror}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
        drafts.discard(draft)
