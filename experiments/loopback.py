"""Several processes of one command on this machine, for the tests and the benchmark."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from typing import Any

COMMAND = [sys.executable, "-m", "_jaxtensor_command"]

# Brings up the loopback interface, and makes the host's name lead there.
_HOLDER = """
import fcntl, socket, struct, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 0x49))
socket.sethostname("localhost")
print("ready", flush=True)
sys.stdin.read()
"""


@contextlib.contextmanager
def _private_network() -> Iterator[list[str]]:
    """A prefix that runs a command where only loopback exists, if the system allows that."""
    if not (shutil.which("unshare") and shutil.which("nsenter")):
        yield []
        return
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(["unshare", "-rnu", sys.executable, "-c", _HOLDER], **pipes) as holder:
        ready = holder.stdout.readline()
        yield ["nsenter", f"-t{holder.pid}", "-U", "-n", "-u", "--preserve-credentials"] * bool(
            ready
        )


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def by_hand(*commands: Sequence[str]) -> list[list[str]]:
    """The commands, each with the flags that join it to the others."""
    flags = ["--coordinator", f"127.0.0.1:{free_port()}", "--processes", str(len(commands))]
    return [[*command, *flags, "--process-id", str(k)] for k, command in enumerate(commands)]


@contextlib.contextmanager
def started(
    commands: Sequence[Sequence[str]], **variables: str
) -> Iterator[list[subprocess.Popen]]:
    """The commands as processes with pipes. Any that still runs at the end is killed."""
    env = {name: x for name, x in os.environ.items() if "proxy" not in name.lower()} | variables
    options: Any = {"env": env, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        prefix, processes = stack.enter_context(_private_network()), []
        for command in commands:
            processes.append(stack.enter_context(subprocess.Popen([*prefix, *command], **options)))
            stack.callback(processes[-1].kill)
        yield processes
