"""A built-in note with spare assets, dates and observations, so that notes share compiled code.

A spare asset is never the worst. On a spare date nothing is paid or called, and a spare
observation leaves the memory as it is. So the price is the same.
"""

import dataclasses
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Float

from ..contracts.autocallable import Autocallable
from ..contracts.notes import AbstractNote, Function, NoteTerms, PathState, ReverseConvertible
from ..models.black_scholes import BlackScholes
from ..models.model import AbstractModel
from .padding import pad, replaced

_ASSETS = (4, 8)
_GRIDS = ((12, 1), (36, 1), (12, 8))  # dates, and steps to each
_MOST_DRAWS = 384  # for a path; beyond these, padding would cost more than compiling does
_ENTRIES = 128  # of every table by date or by observation
_FAR = 1e-4  # a spare asset's initial level, over its spot
_LEAST_NOISE = 0.02  # a volatility, or an eigenvalue of the correlation
_NEAR = 1e-6  # times that are closer, as shares of the life, are one


class Layout(NamedTuple):
    """Fractions of the life, and for each the note's own number from 1, or 0 if it is spare."""

    dates: tuple[float, ...]
    observations: tuple[float, ...]
    date_numbers: tuple[int, ...]
    observation_numbers: tuple[int, ...]
    steps: int
    last_step: float  # where the note's own begins


@final
class PaddedNote(AbstractNote):
    note: Autocallable | ReverseConvertible  # with the spare assets' initial levels
    maturity: Float[Array, ""]
    layout: Layout = eqx.field(static=True)
    assets: int = eqx.field(static=True)  # in use
    exercise_fractions: tuple[float, ...] = eqx.field(static=True)
    observation_fractions: tuple[float, ...] = eqx.field(static=True)

    def terms(self, model: AbstractModel, dtype: DTypeLike) -> NoteTerms:
        note, terms = self.note, self.note.terms(model, dtype)
        dates, observations = (np.array(x, np.int32) for x in self.layout[2:4])
        if isinstance(note, ReverseConvertible):
            levels = np.asarray(note.initial_levels) * float(note.strike) / 100
            fields = {"initial_levels": levels, "knock_in": note.barrier / note.strike}
        else:
            # All its other vectors are tables by date or by observation.
            kept, unpaid = (id(terms.initial_levels), id(terms.memory)), np.asarray(terms.unpaid)
            terms = jax.tree.map(lambda x: x if id(x) in kept else _table(x), terms)
            delays = np.append(0, note.delays)[dates]
            fields = {"delays": delays, "unpaid": pad(unpaid, 2, max(unpaid.shape[1], 4))}

        def only(term: Function | None, numbers: np.ndarray, default: float | None) -> Any:
            return term and Partial(
                _unless_spare,
                term,
                _table(numbers),
                None if default is None else np.asarray(default, dtype),
            )

        wrapped = {
            "redemption": Partial(_at_maturity, terms.redemption, dates[-1]),
            "exercise": only(terms.exercise, dates, -np.inf),
            "call": only(terms.call, dates, np.inf),
            "coupon": only(terms.coupon, dates, 0.0),
            "update": only(terms.update, observations, None),
        }
        return jax.device_put(dataclasses.replace(terms, **wrapped, **fields))


def _table(array: Any) -> Any:
    return pad(np.asarray(array), _ENTRIES) if np.ndim(array) == 1 else array


def _at_maturity(term: Function, last: Array, state: PathState) -> Array:
    return jnp.asarray(term(state._replace(date=last)))


def _unless_spare(term: Function, numbers: Array, default: Array | None, state: PathState) -> Array:
    """Where it is spare the term sees fixed prices, so that no jump is sought there."""
    number = jnp.take(numbers, state.date - 1, mode="clip")
    found = term(state._replace(prices=jnp.where(number > 0, state.prices, 1), date=number))
    otherwise = state.memory if default is None else default
    assert otherwise is not None
    return jnp.where(number > 0, found, otherwise)


def layout_for(market: object, note: object) -> tuple[int, Layout] | None:
    """The padded count of assets, and the grid; or None if the note is not to be padded."""
    if not (
        isinstance(market, BlackScholes) and isinstance(note, Autocallable | ReverseConvertible)
    ):
        return None
    if not _has_density(*jax.device_get((market.volatility, market.correlation))):
        return None
    assets = min((size for size in _ASSETS if size >= market.assets), default=np.inf)
    has_ended = isinstance(note, Autocallable) and note.past.ended
    grids = [(n, steps) for n, steps in _GRIDS if n * steps * assets <= _MOST_DRAWS]
    layouts = (_layout(note, *grid) for grid in grids if not has_ended)
    return next(((int(assets), x) for x in layouts if x is not None), None)


def _has_density(volatility: np.ndarray, correlation: np.ndarray) -> bool:
    """Whether every direction has the noise that likelihood ratios divide by."""
    matrix = np.where(np.eye(len(volatility)), 1, correlation)
    return bool(min(volatility.min(), np.linalg.eigvalsh(matrix)[0]) > _LEAST_NOISE)


def _layout(note: AbstractNote, count: int, steps: int) -> Layout | None:
    """With `count` dates, and `steps` steps to the one that has the most."""
    dates, seen = np.array(note.exercise_fractions), np.array(note.observation_fractions)
    nearest = dates[np.abs(seen[:, None] - dates).argmin(axis=1)]
    seen = np.where(np.abs(seen - nearest) > _NEAR, seen, nearest)
    knots, ends, taken = np.union1d(dates, seen), [], 0
    if steps == 1 and len(knots) > len(dates):  # each date would cost a regression
        return None
    for knot in knots:
        taken = 0 if knot in dates or taken + 1 == steps else taken + 1
        ends += [knot] * (taken == 0)
    spare, start = count - len(ends), np.append(0, knots)[-2]
    if spare < 0 or 1 - start < 1e-3:
        return None
    # The last step is divided. Spare observations then give its last part the full count.
    ends = np.union1d(ends, np.linspace(start, 1, spare + 2)[1:-1])  # type: ignore[assignment]
    within = np.sum(knots > ends[-2])
    more = np.linspace(max(ends[-2], start), 1, steps - within + 2)[1:-1]
    observations = np.union1d(seen, more)

    def numbers(padded: Any, own: np.ndarray) -> tuple[int, ...]:
        return tuple(((np.searchsorted(own, padded) + 1) * np.isin(padded, own)).tolist())

    times = tuple(np.asarray(ends).tolist()), tuple(observations.tolist())
    return Layout(*times, numbers(ends, dates), numbers(observations, seen), steps, float(start))


def padded_note(market: Any, note: Any, assets: int, layout: Layout) -> tuple[Any, AbstractNote]:
    """The market with spare assets that are like its first but independent, and the note in it."""
    own = jax.device_get(market)
    fields = {
        name: pad(getattr(own, name), assets, fill=getattr(own, name)[0])
        for name in ("spot", "volatility", "dividend")
    }
    correlation = pad(np.broadcast_to(own.correlation, (own.assets, own.assets)), assets, assets)
    np.fill_diagonal(correlation, 1)
    # A convertible without initial levels counts each asset as its price.
    levels = np.broadcast_to(
        100 if note.initial_levels is None else note.initial_levels, own.assets
    )
    far = _FAR * own.spot[0] * 100 / np.asarray(getattr(note, "strike", 100))
    levels = pad(levels.astype(own.spot.dtype), assets, fill=far)
    wide = jax.device_put(replaced(market, correlation=correlation, **fields))
    note = replaced(note, initial_levels=jax.device_put(levels))
    return wide, PaddedNote(
        note=note,
        maturity=note.maturity,
        layout=layout,
        assets=own.assets,
        exercise_fractions=layout.dates,
        observation_fractions=layout.observations,
    )
