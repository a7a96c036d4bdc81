"""The process that a command runs in: its settings, its devices, and others that share its work."""

import contextlib
import functools
import gc
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from . import display, streams
from .conventions import LOST_CONTACT, NOT_CONVERGED, fail, reporting_faults, with_flags

if TYPE_CHECKING:  # JAX loads only once a command computes
    from jaxtensor.runtime.cluster import Connection

_option = functools.partial(typer.Option, rich_help_panel="Devices and machines")
_FLAGS = {
    "device": Annotated[str | None, _option(help="cpu or gpu, or some of them, as in gpu:0,1.")],
    "coordinator": Annotated[str | None, _option(help="HOST:PORT of process 0.")],
    "count": Annotated[int | None, _option("--processes", min=1, help="How many take part.")],
    "number": Annotated[int | None, _option("--process-id", min=0, help="This one's, from 0.")],
}
_pending: list[Callable[[], None]] = []  # the settings that wait for JAX


def as_process(app: Callable[[], object]) -> None:
    """Run `app` with the settings that only a program may choose, and a library may not."""
    streams.defer_failures()
    _pending.append(configure_jax)
    try:
        with reporting_faults():
            try:
                app()
            finally:
                streams.check_stdout()
    except typer.Exit as end:
        sys.exit(end.exit_code)
    finally:
        gc.freeze()  # or Python would search JAX's objects for cycles as it exits


def configure_jax() -> None:
    import jax

    from jaxtensor.runtime import persistent_cache, threads

    jax.config.update("jax_enable_x64", True)
    threads.keep_to_quota()
    persistent_cache.enable_compilation_cache()


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Around any use of JAX: it is set up, and its faults and a missed tolerance are reported."""
    import jax

    from jaxtensor import NotConvergedError
    from jaxtensor.runtime import persistent_cache

    process = jax.process_index() if jax.distributed.is_initialized() else 0
    with reporting_faults(process):
        persistent_cache.discard_failed_entries()
        while _pending:
            _pending.pop()()
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            raise MemoryError from error
        except NotConvergedError as error:
            fail(error, NOT_CONVERGED, process)


def on_devices(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, with the flags above, and with its faults reported.

    If it has a parameter `disband`, every process runs it until it calls that. Otherwise only the
    first process does.
    """

    def run(
        device: str | None,
        coordinator: str | None,
        count: int | None,
        number: int | None,
        **arguments: object,
    ) -> None:
        from jaxtensor.runtime import cluster, devices, sharding

        with contextlib.ExitStack() as stack:
            with computing():
                cluster.restrict_platforms(device)
                stack.enter_context(joined(cluster.connection(coordinator, count, number)))
                if device is not None:
                    stack.enter_context(devices.using_devices(cluster.named_devices(device)))
                sharding.check_agreement("arguments", command.__name__, repr(arguments))
            if "disband" in inspect.signature(command).parameters:
                arguments["disband"] = functools.partial(_disband, stack)
            else:
                _disband(stack)
            with computing():  # anew, since the process now has its number
                command(**arguments)

    return with_flags(run, command, _FLAGS, in_place_of="disband")


def _disband(stack: contextlib.ExitStack) -> None:
    """Only the first process goes on from here, on its own devices."""
    import jax

    from jaxtensor.runtime import devices

    if not jax.distributed.is_initialized():
        return
    own, first = devices.working(local=True), jax.process_index() == 0
    jax.distributed.shutdown()
    if not first:
        raise typer.Exit
    stack.enter_context(devices.using_devices(own))


@contextlib.contextmanager
def joined(arguments: "Connection | None") -> Iterator[None]:
    """Connect to the other processes, if there are any. This must precede all other use of JAX."""
    import jax

    from jaxtensor.runtime import cluster

    if arguments is None:
        yield
        return
    streams.reserve_stdout()
    cluster.join(arguments)
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if not jax.distributed.is_initialized():
            raise
        message = "the work that the processes share failed; most likely another one died."
        display.say("error", f"{message} {str(error).splitlines()[0]}")
        sys.stderr.flush()
        os._exit(LOST_CONTACT)  # an orderly exit would wait for the others
