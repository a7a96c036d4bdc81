"""Code that runs both on known values and under a JAX transformation.

Prefer `xp`, `cond`, `while_loop`, `if_known` and `if_traced`, which give one answer either way.
Ask `is_concrete` or `is_eager` only where the two cases really differ, as in their shapes.
"""

import functools
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

T = TypeVar("T")
Default = TypeVar("Default")
Arguments = ParamSpec("Arguments")

_PLAIN = frozenset({np.ndarray, int, float, str, bool})


def is_concrete(*trees: object) -> bool:
    """Whether every value is known now, so that Python may branch on it."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager(*trees: object) -> bool:
    """Whether operations on `trees` run now. Inside `jit` they do not, even on constants."""
    return is_concrete(trees) and (not is_transformed() or is_concrete(jnp.zeros(())))


def is_transformed() -> bool:
    """Whether this runs under any transformation, even `grad` alone."""
    state = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return state != jax.extend.core.get_opaque_trace_state()


class _Dispatch:
    def __init__(self, host: ModuleType, traced: ModuleType) -> None:
        self._modules = host, traced

    def __getattr__(self, name: str) -> object:
        host, traced = (getattr(module, name) for module in self._modules)
        if name in ("dot", "einsum", "matmul", "tensordot"):  # which a GPU rounds to three digits
            traced = functools.partial(traced, precision=jax.lax.Precision.HIGHEST)

        def call(*arguments: object, **options: object) -> object:
            plain = _PLAIN.issuperset(map(type, (*arguments, *options.values())))  # a shortcut
            concrete = plain or is_concrete(arguments, options)
            return (host if concrete else traced)(*arguments, **options)

        found = _Dispatch(host, traced) if isinstance(host, ModuleType) else call
        setattr(self, name, found)
        return found


# The functions of jax.numpy, but NumPy's on known arguments, where JAX would compile each apart.
if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Dispatch(np, jnp)


def known(tree: T) -> T:
    """The values without their derivatives. Under `grad` or `jvp` alone, they are concrete."""
    if is_concrete(tree):
        return tree
    return jax.tree.map(lambda x: x if is_concrete(x) else jax.lax.stop_gradient(x), tree)


def if_known(function: Callable[..., T], *values: object, otherwise: Default) -> T | Default:
    """`function(*values)` if all are known: a check, a warning or an exact shortcut."""
    return function(*values) if is_concrete(values) else otherwise


def if_traced(attach: Callable[[T], T], result: T, *inputs: object) -> T:
    """`result`, with the derivative rule that `attach` adds, unless no input could use one."""
    return result if is_concrete(inputs) else attach(result)


def in_numpy(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """`function`, written with `xp`. Known arguments reach it as NumPy's, so nothing compiles."""

    def is_numbers(leaf: object) -> bool:
        return isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> T:
        if is_concrete(arguments, options):
            arrays, rest = eqx.partition((arguments, options), is_numbers)
            arguments, options = eqx.combine(jax.device_get(arrays), rest)
        with np.errstate(all="ignore"):  # as in JAX, a NaN is left for the caller to find
            return function(*arguments, **options)

    return call


def cond(
    predicate: ArrayLike, if_true: Callable[..., T], if_false: Callable[..., T], *operands: object
) -> T:
    """`lax.cond`, which traces only the branch that a known predicate takes."""
    if is_concrete(predicate):
        return (if_true if predicate else if_false)(*operands)
    return jax.lax.cond(predicate, if_true, if_false, *operands)


def while_loop(condition: Callable[[T], ArrayLike], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, as a Python loop while the state is known."""
    while is_concrete(state) and is_concrete(going := condition(state)):
        if not going:
            return state
        state = body(state)
    return jax.lax.while_loop(condition, body, state)


def cached_per_precision(
    maxsize: int,
) -> Callable[[Callable[Arguments, T]], Callable[Arguments, T]]:
    """`functools.lru_cache` for NumPy arrays that reach JAX, with an entry for either precision.

    While any traced program holds a NumPy array, JAX reuses its conversion of that object, even
    after `jax_enable_x64` has changed. For the same reason a module's constants are tuples.
    """

    def decorator(function: Callable[..., T]) -> Callable[..., T]:
        @functools.lru_cache(maxsize)
        def cached(x64: bool, /, *arguments: Hashable, **options: Hashable) -> T:
            return function(*arguments, **options)

        @functools.wraps(function, updated=())
        def call(*arguments: Hashable, **options: Hashable) -> T:
            return cached(jax.config.read("jax_enable_x64"), *arguments, **options)

        return call

    return decorator
