"""The numbers of a market and an option, by the names that a spec gives them."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtensor.runtime import in_numpy

from ..contracts.option import Option
from ..messages import naming, suggestion
from ..method import Market

Ranges = Mapping[str, Sequence[float]]

_NAME = re.compile(r"([\w.]+)(?:\[(\d+|\*)\])?")


class Terms(NamedTuple):
    market: Market
    option: Option


def terms_of(market: object, option: object) -> Terms:
    """A user's payoff may hold its terms as Python floats."""
    if not isinstance(market, Market) or not isinstance(option, Option):
        other = option if isinstance(market, Market) else market
        raise ValueError(f"A surrogate of {type(other).__name__} needs jaxtensor.approximate.")
    option = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float) else x, option)
    return Terms(market, option)


def numbers(terms: Terms) -> dict[str, Array]:
    """Everything that can vary."""
    market, option = terms
    found = {f"market.{name}": x for name, x in vars(market).items()}
    if isinstance(option.payoff, eqx.Module):
        found |= {f"contract.{name}": x for name, x in vars(option.payoff).items()}
    found |= {"contract.maturity": option.maturity, "contract.initial_levels": None}
    return {name: x for name, x in found.items() if eqx.is_inexact_array(x)}


def expanded(terms: Terms, vary: Ranges) -> Ranges:
    """The box, checked, with a variable for each asset in place of `name[*]`."""
    known = numbers(terms)
    box: dict[str, Sequence[float]] = {}
    for name, side in vary.items():
        field, place = parsed(name)
        if field not in known:
            raise ValueError(f"{name} cannot vary.{suggestion(field, known)}")
        if known[field].ndim > 1:
            raise ValueError(f"{name} cannot vary, because it is a matrix.")
        if place is not None and not known[field].ndim:
            raise ValueError(f"{name} cannot vary, because {field} is one number.")
        if place is not None and place != "*" and int(place) >= len(known[field]):
            raise ValueError(f"{name} is past the last asset, {len(known[field]) - 1}.")
        places = range(len(known[field])) if place == "*" else [place]
        for each in (field if k is None else f"{field}[{int(k)}]" for k in places):
            if any(
                each == old or (field in (old, each) and parsed(old)[0] == field) for old in box
            ):
                raise ValueError(f"{name} varies twice.")
            box[each] = side
    return box


def members(name: str, names: Sequence[str]) -> list[str]:
    """Those of a box's `names` that `name[*]` stands for. Any other name stands for itself."""
    field, place = parsed(str(name))
    return [x for x in names if place == "*" and parsed(x)[0] == field] or [name]


def parsed(name: str) -> tuple[str, str | None]:
    match = _NAME.fullmatch(name)
    return (name, None) if match is None else (match[1], match[2])


def placed(terms: Terms, names: Sequence[str], point: ArrayLike) -> Terms:
    """The terms with the named numbers set. A name with no index sets every asset's."""
    old = numbers(terms)
    columns: dict[str, np.ndarray] = {}
    for column, name in enumerate(names):
        field, place = parsed(name)
        chosen = columns.setdefault(field, np.full(old[field].shape, -1))
        chosen[... if place is None else int(place)] = column
    point = jnp.asarray(point)
    new = {field: jnp.where(k >= 0, point[k], old[field]) for field, k in columns.items()}
    return eqx.tree_at(lambda t: [_leaf(t, field) for field in new], terms, list(new.values()))


def _leaf(terms: Terms, field: str) -> Array:
    section, name = field.split(".")
    contract = terms.option if name == "maturity" else terms.option.payoff
    return getattr(terms.market if section == "market" else contract, name)


def without(terms: Terms, names: Sequence[str]) -> Terms:
    """The terms with zeros for the named numbers: what the samples of any box have in common."""
    return placed(terms, names, np.zeros(len(names)))


def check_box(terms: Terms, names: Sequence[str], lower: np.ndarray, upper: np.ndarray) -> None:
    """Each number's valid values are an interval, so two corners settle the whole box."""
    for corner in (lower, upper):
        with naming("the box holds invalid values"):
            market, option = in_numpy(lambda x: x)(placed(terms, names, corner))
            market.check()
            option.check(market.assets)
