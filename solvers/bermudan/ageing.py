"""A kept policy on the dates that its contract has left.

A rule holds the continuation value in the money of its own date, so it depends on the time to the
maturity and not on the time since its training. Dates are therefore matched from the maturity back.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor.runtime import if_known, in_numpy, known, xp

from ..contracts.option import even_fractions
from ..montecarlo.plan import PilotRun
from ..montecarlo.problem import SimulationTask
from .american import nearest_dates
from .policy import FittedPolicy, at_date

# Another calendar or day count moves a date by less than these shares of a period, or of its time
# to the maturity.
_OF_PERIOD, _OF_TIME_LEFT = 0.25, 0.02


def on_dates(stored: FittedPolicy, dates: tuple[float, ...], task: SimulationTask) -> FittedPolicy:
    """`stored` with a rule for each of these fractions of the life, if it has them."""
    stored, wanted, maturity = known(stored), np.array(dates), task.problem.maturity
    if len(dates) > 1 and (stored.american or task.contract.is_american):
        return _nearest_rules(stored, wanted, maturity)
    passed = stored.signature.dates - len(dates)
    if passed <= 0:
        return stored
    if stored.dates is None or stored.life is None:
        own, life = _as_if_even(wanted, maturity, stored.signature.dates)
    else:
        own, life = in_numpy(lambda x: x[passed:])(stored.dates), stored.life
        if_known(_check_dates, stored.dates, life, wanted, maturity, otherwise=None)
    later = in_numpy(at_date)((stored.rules, stored.ranks), xp.arange(len(dates) - 1) + passed)
    return _with_rules(dataclasses.replace(stored, life=life), *later, own)


def _with_rules(stored: FittedPolicy, rules: object, ranks: Array, dates: Array) -> FittedPolicy:
    signature = stored.signature._replace(dates=len(dates))
    return dataclasses.replace(stored, rules=rules, ranks=ranks, signature=signature, dates=dates)  # type: ignore[arg-type]


def _nearest_rules(stored: FittedPolicy, wanted: np.ndarray, maturity: Array) -> FittedPolicy:
    """An American's dates follow its market's events, so each takes the nearest stored rule."""
    own = even_fractions(stored.signature.dates) if stored.dates is None else stored.dates
    dates = jnp.asarray(wanted + (1 - _share_left(stored, maturity)) * (1 - wanted))
    nearest = at_date((stored.rules, stored.ranks), nearest_dates(jnp.asarray(own), dates))
    return _with_rules(dataclasses.replace(stored, american=True), *nearest, dates)


@in_numpy
def _as_if_even(wanted: np.ndarray, maturity: Array, count: int) -> tuple[Array, Array]:
    """The dates and life of a file that has neither: its periods were like those that are left."""
    life = count * (1 - wanted[0]) / (len(wanted) - 1) if len(wanted) > 1 else 1.0
    return xp.asarray(1 - (1 - wanted) / life), xp.asarray(life * maturity)


def _check_dates(
    fitted: Float[Array, " dates"], life: Array, wanted: np.ndarray, maturity: Array
) -> None:
    there = float(life) * (1 - np.asarray(fitted))
    periods, there = -np.diff(there)[-len(wanted) :], there[-len(wanted) :]
    here = float(maturity) * (1 - wanted)
    apart = np.abs(here - there) > np.maximum(_OF_PERIOD * periods, _OF_TIME_LEFT * there)
    if apart.any():
        k = int(np.argmax(apart))
        raise ValueError(
            f"The policy was fitted with dates = {len(fitted)}, and the {len(wanted)} here are not "
            f"the last of those: date {k + 1} is {here[k]:.4g} years before the maturity, where "
            f"the policy's is {there[k]:.4g}."
        )


def _share_left(stored: FittedPolicy, maturity: Array) -> Array | float:
    """Of the life at the training. A longer maturity stretches the policy's dates."""
    if stored.life is None:
        return 1.0
    share = in_numpy(lambda life, years: xp.minimum(years / xp.maximum(life, 1e-30), 1))
    return share(stored.life, maturity)


def pilot_for(stored: FittedPolicy | None, maturity: Array) -> PilotRun | None:
    """The policy's pilot run, with the moments of the life that is left."""
    if stored is None or stored.pilot is None:
        return None

    @in_numpy
    def shortened(pilot: PilotRun, share: Array | float) -> PilotRun:
        return pilot._replace(drift=pilot.drift * share, deviation=pilot.deviation * share**0.5)

    return shortened(known(stored.pilot), _share_left(stored, maturity))
