"""Named tuples that gain attributes without growing, so that code which unpacks them still runs."""

import dataclasses
import inspect
from collections.abc import Iterable
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax
import numpy as np

Value = TypeVar("Value")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Constant(Generic[Value]):
    """A pytree as part of another's structure. JAX's arrays in it are compared by identity."""

    value: Value

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Constant):
            return False
        structure: object
        (own, structure), (others, expected) = map(jax.tree.flatten, (self.value, other.value))
        return structure == expected and all(map(_is_same, own, others))

    def __repr__(self) -> str:
        return f"Constant({type(self.value).__name__})"

    def __hash__(self) -> int:
        return hash(type(self.value))


def _is_same(a: Any, b: Any) -> bool:
    is_opaque = isinstance(a, jax.Array) or isinstance(b, jax.Array)
    return a is b or (not is_opaque and np.array_equal(a, b))


class WithAttributes:
    """Put it before a named tuple among a class's bases. As in `os.stat_result`, the attributes
    that the class annotates are then keywords beside the tuple's entries, and are not among them.

    They are part of the pytree: as leaves, or as structure if they are named in `_static`.
    """

    _fields: ClassVar[tuple[str, ...]]
    _attributes: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._attributes += tuple(x for x in inspect.get_annotations(cls) if not x.startswith("_"))
        if not issubclass(cls, tuple):
            return
        names = [x for x in (*cls._fields, *cls._attributes) if x not in cls._static]

        def flatten(record: object) -> tuple[list[tuple[object, object]], object]:
            children = [(jax.tree_util.GetAttrKey(x), getattr(record, x)) for x in names]
            return children, tuple(Constant(getattr(record, x)) for x in cls._static)

        def unflatten(static: Any, children: Any) -> object:
            values = [*children, *(x.value for x in static)]
            return cls.__new__(cls, **dict(zip([*names, *cls._static], values, strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)  # type: ignore[arg-type]

    def __new__(cls, *entries: Any, **named: Any) -> Self:
        attributes = {name: named.pop(name, None) for name in cls._attributes}
        record = super().__new__(cls, *entries, **named)
        vars(record).update(attributes)
        return record

    @classmethod
    def _make(cls, entries: Iterable[Any]) -> Self:
        return cls(*entries)

    def _named(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self._fields, *self._attributes)}

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._named() | changes)

    def __repr__(self) -> str:
        shown = (
            f"{k}={x!r}"
            for k, x in self._named().items()
            if k in self._fields or hasattr(x, "shape") or x
        )
        return f"{type(self).__name__}({', '.join(shown)})"
