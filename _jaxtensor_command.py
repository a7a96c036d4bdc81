"""The start of the `jaxtensor` command.

It stands outside the package, so that Ctrl-C is tidy before anything is imported.
"""

import contextlib
import gc
import os
import signal
import sys
import tempfile


def _interrupted(*_: object) -> None:
    """Leave at once. A KeyboardInterrupt would wait for compiled code, and JAX can swallow it."""
    with contextlib.suppress(OSError):
        for draft in list(getattr(sys.modules.get("jaxtensor.atomic"), "drafts", ())):
            draft.unlink(missing_ok=True)
        show_cursor = b"\r\x1b[2K\x1b[?25h" * os.isatty(2)  # in place of the progress bar
        os.write(2, show_cursor + b"Interrupted.\n")
    os._exit(128 + signal.SIGINT)


def main() -> None:
    """Run the command line, with float64 enabled."""
    signal.signal(signal.SIGINT, _interrupted)
    try:
        tempfile.gettempdir()
    except FileNotFoundError:  # no file can be written. A dependency's import only wants a name
        tempfile.tempdir = os.curdir
    gc.set_threshold(100_000)  # imports and tracing make millions of objects, and little garbage
    from jaxtensor.solvers.cli import app, processes  # type: ignore[import-not-found]

    processes.as_process(app.app)


if __name__ == "__main__":
    main()
