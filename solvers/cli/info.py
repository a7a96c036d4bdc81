"""The `info` command."""

import platform
from collections.abc import Callable
from typing import Any

from rich.console import Console
from rich.text import Text

from . import display
from .conventions import AsJson, publish
from .processes import on_devices

_PACKAGES = ("jaxtensor", "jax", "jaxlib", "equinox", "optax", "numpy", "scipy", "distributed")


@on_devices
def info(disband: Callable[[], None], as_json: AsJson = False) -> None:
    """Show the versions, the devices and the precision."""
    import jax.numpy as jnp

    from jaxtensor.runtime import devices, persistent_cache
    from jaxtensor.runtime.threads import cores

    report = {
        "versions": {"python": platform.python_version()} | {x: _version(x) for x in _PACKAGES},
        "devices": [_describe(device) for device in devices.working()],
        "processes": devices.processes(),
        "cores": cores(),
        "precision": jnp.result_type(float).name,
        "cache": persistent_cache.in_use(),
    }
    disband()
    publish(report, as_json, _print)


def _print(console: Console, report: dict[str, Any]) -> None:
    table = display.new_table("device", "kind", "process", "memory")
    for number, each in enumerate(report["devices"]):
        memory = "" if each["memory"] is None else f"{each['memory'] / 1e9:.1f} GB"
        table.add_row(f"{each['platform']}:{number}", each["kind"], str(each["process"]), memory)
    lines = [
        ", ".join(f"{name} {version}" for name, version in report["versions"].items() if version),
        f"Processor cores: {report['cores']}",
        f"Precision: {report['precision']}; simulated paths are float32 unless they need more",
        f"Compiled code: {report['cache'] or 'not kept'}",
    ]
    console.print(Text("\n".join(lines)), table)


def _version(package: str) -> str | None:
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _describe(device: Any) -> dict[str, object]:
    import jax

    from jaxtensor.runtime import devices

    is_local = device.process_index == jax.process_index()
    return {
        "platform": device.platform,
        "kind": device.device_kind,
        "process": device.process_index,
        "memory": devices.memory(device) if is_local else None,
    }
