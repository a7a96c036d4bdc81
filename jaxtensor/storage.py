"""Saving and loading. docs/library.md describes the format, which later releases must read."""

import dataclasses
import hashlib
import json
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, get_args

import jax
import numpy as np

from .atomic import write_atomically
from .bases.polynomials import Chebyshev, Hermite, Legendre
from .bases.splines import CubicSpline
from .chebyshev.interpolant import ChebyshevTT
from .fit.functional import FunctionalTT
from .formats.cp import CP
from .formats.matrices import HTMatrix, TTMatrix
from .formats.networks import HT, TT
from .formats.operations import tensor_of

Saved = TT | TTMatrix | HT | HTMatrix | CP | FunctionalTT | ChebyshevTT
Description = dict[str, Any]  # as JSON holds it
Contents = TypeVar("Contents")

_VERSION = 2  # which only a file with splits needs, since version 1 would misread it
_KINDS = {kind.__name__: kind for kind in get_args(Saved)}
_BASES = {kind.__name__: kind for kind in (Legendre, Chebyshev, Hermite, CubicSpline)}


def save(path: str | os.PathLike[str], obj: Saved) -> None:
    """Write a tensor, a matrix or a function. A failed write leaves the old file."""
    description, cores = _serialize(obj)
    # The container has no double-precision complex type.
    if description["complex"]:
        cores = [np.stack([core.real, core.imag], axis=-1) for core in cores]
    write_container(Path(path), description, cores)


def write_container(path: Path, description: Description, cores: list[np.ndarray]) -> None:
    import safetensors.numpy

    text = json.dumps(description)
    metadata = {
        "format": "jaxtensor",
        "version": str(_VERSION if "splits" in description else 1),
        "object": text,
        "sha256": _digest(text, cores),
    }
    arrays = {f"core.{k}": np.asarray(core, order="C") for k, core in enumerate(cores)}
    write_atomically(path, safetensors.numpy.save(arrays, metadata))


def load(path: str | os.PathLike[str]) -> Saved:
    """Read what `save` wrote. Nothing in the file is executed."""
    return read_container(Path(path), _deserialize)


def read_container(
    path: Path, build: Callable[[Description, list[np.ndarray]], Contents]
) -> Contents:
    """What `build` makes of the description and the arrays, once they are known to be whole."""
    import safetensors

    with path.open("rb") as file:
        start = file.read(4096)
    damaged = ValueError(f"{path}: the file is cut short or damaged.")
    foreign = ValueError(f"{path}: this is not a file that jaxtensor.save wrote.")
    try:
        with safetensors.safe_open(path, "np") as container:
            metadata = container.metadata() or {}
            if metadata.get("format") != "jaxtensor":
                raise foreign
            version = metadata.get("version", "")
            if version.isdecimal() and int(version) > _VERSION:
                raise ValueError(
                    f"{path}: the file has format version {version}, and this release reads up to "
                    f"{_VERSION}. Upgrade jaxtensor."
                )
            cores = [container.get_tensor(f"core.{k}") for k in range(len(container.keys()))]
    except (safetensors.SafetensorError, TypeError):
        raise (damaged if start[8:9] in (b"{", b"") else foreign) from None
    text = metadata.get("object", "")
    if version not in ("1", "2") or metadata.get("sha256") != _digest(text, cores):
        raise damaged
    if cores and jax.dtypes.canonicalize_dtype(cores[0].dtype) != cores[0].dtype:
        warnings.warn(
            f"{path} holds double precision, and is loaded in single. To keep it, first call "
            'jax.config.update("jax_enable_x64", True).',
            stacklevel=3,
        )
    try:
        return build(json.loads(text), cores)
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(f"{path}: the file's contents do not fit together: {error}") from None


def _serialize(obj: Saved) -> tuple[Description, list[np.ndarray]]:
    if type(obj) not in _KINDS.values():
        hint = " Save its .value." if hasattr(obj, "value") else ""
        raise TypeError(f"save takes one of {', '.join(_KINDS)}; got a {type(obj).__name__}.{hint}")
    description: Description = {"kind": type(obj).__name__}
    if isinstance(obj, FunctionalTT):
        if custom := [basis for basis in obj.bases if type(basis) not in _BASES.values()]:
            raise TypeError(
                f"The basis {type(custom[0]).__name__} is your own, so save the coefficients alone."
            )
        description["bases"] = [
            [type(basis).__name__, {k: int(v) for k, v in dataclasses.asdict(basis).items()}]
            for basis in obj.bases
        ]
        obj = obj.coefficients
    if isinstance(obj, ChebyshevTT):
        description |= {"max_error": obj.max_error, "description": obj.description}
        description["box"] = [
            [name, side[0], side[-1], isinstance(side, range)] for name, side in obj.box.items()
        ]
        if obj.splits:
            description["splits"] = obj.splits
        obj = obj.coefficients
    if isinstance(obj, HT | HTMatrix):
        description["children"] = obj.tree.children
    if tensor_of(obj)._runs[0].ndim != 4:
        raise ValueError("This is a batch of tensors. Save them one by one.")
    return description | {"complex": obj.dtype.kind == "c"}, list(map(np.asarray, obj.cores))


def _deserialize(description: Description, cores: list[np.ndarray]) -> Saved:
    if description["kind"] == "ExercisePolicy":
        raise ValueError("it holds a policy, which solvers.load_policy reads.")
    kind = _KINDS[description["kind"]]
    if description["complex"]:
        cores = [core.view(np.result_type(core, np.complex64))[..., 0] for core in cores]
    if kind is FunctionalTT:
        return kind(TT(cores), [_BASES[name](**fields) for name, fields in description["bases"]])
    if kind is ChebyshevTT:
        box = {
            name: range(low, high + 1) if whole else (low, high)
            for name, low, high, whole in description["box"]
        }
        notes = {name: description[name] for name in ("max_error", "description")}
        return kind(TT(cores), box, splits=description.get("splits"), **notes)
    if kind not in (HT, HTMatrix):
        return kind(cores)
    order = len(description["children"]) + 1
    subtrees: list[Any] = list(range(order))
    for left, right in description["children"]:
        subtrees.append((subtrees[left], subtrees[right]))
        subtrees[left] = subtrees[right] = None
    return kind(cores[:order], cores[order:], subtrees[-1])


def _digest(text: str, cores: list[np.ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for core in cores:
        digest.update(f"{core.dtype.name}{core.shape}".encode() + core.tobytes())
    return digest.hexdigest()
