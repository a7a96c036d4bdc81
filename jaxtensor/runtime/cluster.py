"""The devices and the other processes that a program names. Messages name the command's flags."""

import os
import re
from typing import TypedDict

import jax

from . import devices, persistent_cache
from .threads import cores

_PATIENCE = 20  # seconds without a sign of life from another process
_TIME_TO_JOIN = 300  # seconds
# For each launcher that JAX knows, the variables with the number of processes, this one's,
# and this one's on its host.
_LAUNCHERS = {
    "ompi": ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"),
    "slurm": ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_LOCALID"),
}


class Connection(TypedDict):
    coordinator_address: str | None
    num_processes: int
    process_id: int
    local_device_ids: list[int] | None
    cluster_detection_method: str
    coordinator_bind_address: str | None


def connection(coordinator: str | None, count: int | None, number: int | None) -> Connection | None:
    """The arguments of `jax.distributed.initialize`; None if this process is alone."""
    launcher = "deactivate"
    for name, (size, rank, _) in _LAUNCHERS.items():
        if count is None and number is None and int(os.environ.get(size, 1)) > 1:
            launcher, count, number = name, int(os.environ[size]), int(os.environ[rank])
    if count == 1 or (coordinator, count, number) == (None, None, None):
        return None
    if count is None or number is None or (coordinator is None and launcher == "deactivate"):
        raise ValueError("give --coordinator, --processes and --process-id together.")
    if number >= count:
        raise ValueError(f"--process-id must be from 0 to {count - 1}, got {number}.")
    host, _, port = (coordinator or "").rpartition(":")
    if coordinator is not None and not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(f"--coordinator must be HOST:PORT, got {coordinator!r}.")
    if launcher == "ompi" and "OMPI_MCA_orte_hnp_uri" not in os.environ:
        if coordinator is None:
            raise ValueError("this Open MPI names no first host. Add --coordinator HOST:PORT.")
        launcher = "deactivate"
    return {
        "coordinator_address": coordinator,
        "num_processes": count,
        "process_id": number,
        "local_device_ids": _own_cards(count),
        "cluster_detection_method": launcher,
        # JAX would listen on every interface.
        "coordinator_bind_address": coordinator if host in ("localhost", "127.0.0.1") else None,
    }


def _own_cards(count: int) -> list[int] | None:
    """Under a launcher, this process's among the cards that it sees; otherwise None, for all.

    JAX takes the rank on the host, which is too high where the launcher hides the others' cards.
    """
    env = os.environ
    ranks = [env.get(own) for size, _, own in _LAUNCHERS.values() if env.get(size) == str(count)]
    if not ranks or ranks[0] is None or env.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    bound = sum(map(int, re.findall(r"(?:^|[:,])(\d+)(?=,|$)", env.get("SLURM_GPUS_PER_TASK", ""))))
    listed = env.get("CUDA_VISIBLE_DEVICES") or env.get("ROCR_VISIBLE_DEVICES")
    seen, each = len(listed.split(",")) if listed else bound or count, bound or 1
    return sorted({(int(ranks[0]) * each + k) % seen for k in range(each)})


def join(arguments: Connection) -> None:
    """Connect to the other processes. This must precede all other use of JAX."""
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    if jax.config.jax_num_cpu_devices < 0 and "device_count" not in os.environ.get("XLA_FLAGS", ""):  # type: ignore[attr-defined]
        jax.config.update("jax_num_cpu_devices", cores())
    jax.distributed.initialize(
        **arguments,
        initialization_timeout=_TIME_TO_JOIN,
        heartbeat_timeout_seconds=_PATIENCE,
        shutdown_timeout_seconds=_PATIENCE,
    )
    # JAX writes the first process's cache only. A process that found a program there would skip
    # the autotuning that GPUs share, and the others would wait for it.
    if not devices.on_cpu():
        jax.config.update("jax_enable_compilation_cache", False)  # for later calls too
        persistent_cache.turn_off()


def restrict_platforms(name: str | None) -> None:
    """For a CPU, leave any GPU untouched. This must precede all other use of JAX."""
    if (name or "").startswith("cpu"):
        jax.config.update("jax_platforms", "cpu")


def named_devices(name: str) -> list[jax.Device]:
    if not (match := re.fullmatch(r"(cpu|gpu|cuda)(?::(\d+(?:,\d+)*))?", name)):
        raise ValueError(f"--device must be cpu or gpu, or like gpu:0,1; got {name!r}.")
    try:
        found = jax.devices(match[1])
    except RuntimeError:
        raise ValueError(
            f"--device {name}: JAX finds no GPU. For an NVIDIA card, install jaxtensor with its "
            "cuda extra; `jaxtensor info` shows what is found."
        ) from None
    numbers = sorted({int(k) for k in match[2].split(",")}) if match[2] else range(len(found))
    if numbers[-1] >= len(found):
        raise ValueError(f"--device {name}: the devices are numbered from 0 to {len(found) - 1}.")
    return [found[k] for k in numbers]
