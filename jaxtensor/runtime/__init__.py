"""Every decision about devices, threads, compilation, and eager or traced execution."""

# ruff: noqa: F401  (imported for the other packages)

from ..lazy import defer_imports
from . import code_cache  # which starts to listen
from .compilation import compiled, compiled_task, materialise
from .guards import (
    after_check,
    ensure,
    ensure_concrete,
    ensure_eager,
    error_if,
    refusing_derivatives,
    warn_if,
)
from .tracing import (
    cached_per_precision,
    cond,
    if_known,
    if_traced,
    in_numpy,
    is_concrete,
    is_eager,
    is_transformed,
    known,
    while_loop,
    xp,
)

defer_imports(__name__)
