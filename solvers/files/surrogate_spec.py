"""From a spec with a [vary] section to the building of its surrogate."""

import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtensor import Solution
from jaxtensor.extend import as_box

from .. import defaults, pricing
from ..calibration.least_squares import Bounds
from ..calibration.premiums import premium_surrogate
from ..messages import naming, suggestion
from ..method import Method, has_estimate
from ..models.heston import PARAMETERS, replaced
from ..surrogate.build import build_surrogate, pricing_error, tranche_surrogate
from ..surrogate.credit import TranchePricer
from ..surrogate.variables import expanded, parsed, terms_of, without
from ..vanilla.surrogate import premium_unit
from .calibration_spec import heston_and_quotes
from .credit_schema import CreditFile
from .credit_spec import credit_spec
from .schema import SpecFile, flattened
from .spec import read_document, spec_of, typed_spec

_NEEDED = {"spot", "volatility", "rate", "strike", "maturity", *PARAMETERS}
_NEEDED |= {"intensity", "copula_correlation"}


class SurrogateSpec(NamedTuple):
    """`fingerprint` is equal for two specs if the samples of one serve the other."""

    build: Callable[..., Solution]
    pricing_error: Callable[[], float]
    method: Method
    title: str
    fingerprint: str


def read_surrogate_spec(path: Path, key: PRNGKeyArray) -> SurrogateSpec:
    with naming(path):
        document = read_document(path)
        vary = _box(document.get("vary"))
        file = typed_spec(_with_midpoints(document, vary), path.parent)
        if isinstance(file, CreditFile):
            return _for_credit(file, vary, key)
        if file.contract is None and file.quotes is not None:
            return _for_quotes(file, vary, key)
        return _for_option(file, vary, key)


def _for_option(file: SpecFile, vary: Bounds, key: PRNGKeyArray) -> SurrogateSpec:
    market, option, method, _, title = spec_of(file, defaults.smoothest)
    terms, exercise = terms_of(market, option), file.contract and file.contract.exercise
    with naming("[vary]"):
        box = expanded(terms, vary)
        if "contract.maturity" in box and isinstance(exercise, list):
            raise ValueError("contract.maturity cannot vary with a list of exercise times.")
    inputs, fixed = (*terms, box, method), without(terms, tuple(box))
    refined = has_estimate(method) and getattr(method, "rtol", None)  # at the middle of the box
    name = _fingerprint(fixed, method, box if refined else tuple(box), jax.random.key_data(key))
    build = partial(build_surrogate, *inputs, key=key, **file.surrogate.given())
    return SurrogateSpec(build, partial(pricing_error, *inputs, key), method, title, name)


def _for_quotes(file: SpecFile, vary: Bounds, key: PRNGKeyArray) -> SurrogateSpec:
    market, found, method = heston_and_quotes(file)
    names = {f"market.{name}": name for name in PARAMETERS}
    if strange := [name for name in vary if name not in names]:
        raise ValueError(f"[vary]: {strange[0]} cannot vary.{suggestion(strange[0], names)}")
    bounds = {names[name]: side for name, side in vary.items()}
    middle = replaced(market, **{name: np.mean(side) for name, side in bounds.items()})
    options = file.surrogate.given()
    unit = premium_unit(market.spot, found.quotes.maturity)
    options["method"] = options.pop("fit", "cross")
    return SurrogateSpec(
        partial(premium_surrogate, market, found.quotes, bounds, method, key=key, **options),
        lambda: float(np.max(pricing.price(middle, found.quotes, method).stats.error / unit)),
        method,
        f"Early-exercise premiums of {len(found.quotes)} quotes, in units of volatility",
        _fingerprint(market, found.quotes, method, tuple(bounds)),
    )


def _for_credit(file: CreditFile, vary: Bounds, key: PRNGKeyArray) -> SurrogateSpec:
    spec = credit_spec(file)
    with naming("[vary]"):
        if spec.spreads is not None and "market.intensity" in vary:
            raise ValueError("market.intensity cannot vary, since it is fitted to the spreads.")
        pricer = TranchePricer(
            spec.pool, spec.contract, vary, spec.method, lambda pool: spec.fit_spreads(pool)[0]
        )
    build = partial(tranche_surrogate, pricer, key=key, **file.surrogate.given())
    title = f"Prices of {len(spec.contract.attach)} tranches on {spec.pool.names} names"
    return SurrogateSpec(build, pricer.error, spec.method, title, _fingerprint(spec, tuple(vary)))


def _box(section: object) -> Bounds:
    if not isinstance(section, dict) or not section:
        raise ValueError('a [vary] section is needed, with lines like "market.rho" = [-1, 1].')
    box = {}
    with naming("[vary]"):
        for name, side in flattened(section):
            if not isinstance(side, list) or not all(type(end) in (int, float) for end in side):
                raise ValueError(f"{name} needs a [lower, upper] pair of numbers, got {side!r}.")
            if name in box:
                raise ValueError(f"{name} varies twice.")
            box[name] = tuple(side)
        as_box(box)
    return box


def _with_midpoints(document: dict[str, object], vary: Bounds) -> dict[str, object]:
    """What varies as a whole needs no value of its own."""
    for name, side in vary.items():
        field, place = parsed(name)
        section, _, key = field.partition(".")
        table = document.get(section)
        home = "contract" if key in ("strike", "maturity") else "market"
        if key in _NEEDED and section == home and place in (None, "*") and isinstance(table, dict):
            table.setdefault(key, sum(side) / 2)
    return document


def _fingerprint(*parts: object) -> str:
    arrays, rest = eqx.partition(parts, eqx.is_array)
    digest = hashlib.sha256(str(jax.tree.flatten(rest)).encode())
    for array in jax.tree.leaves(arrays):
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()[:8]
