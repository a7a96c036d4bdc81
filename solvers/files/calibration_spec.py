"""From a spec with a [quotes] section to the arguments of `calibrate`."""

from pathlib import Path
from typing import NamedTuple, cast

import optax

from jaxtensor import ChebyshevTT, load

from ..calibration.calibrate import CalibrationOptions
from ..messages import naming
from ..method import Method
from ..models.heston import Heston
from .credit_schema import CreditFile
from .market_spec import heston
from .quotes import QuoteFile, read_quotes
from .schema import CalibrationSection, SpecFile
from .spec import method_of, read_document, typed_spec

_START = {"v0": 0.04, "kappa": 2.0, "theta": 0.04, "sigma": 0.5, "rho": -0.5}
_OPTIMIZERS = {
    "levenberg-marquardt": lambda: None,
    "lbfgs": optax.lbfgs,
    "adam": lambda: optax.adam(0.05),
}


class CalibrationSpec(NamedTuple):
    market: Heston
    file: QuoteFile
    method: Method | ChebyshevTT
    options: CalibrationOptions


def read_calibration_spec(path: Path) -> CalibrationSpec | CreditFile:
    with naming(path):
        file = typed_spec(read_document(path), path.parent)
        if isinstance(file, CreditFile):
            return file
        section, (market, found, pricer) = file.calibration, heston_and_quotes(file)
        method = pricer if section.surrogate is None else read_surrogate(Path(section.surrogate))
        for name in section.fixed:
            if getattr(file.market, name, 0) is None:
                raise ValueError(f"market.{name} is missing, and it is fixed.")
    return CalibrationSpec(market, found, method, search_options(section))


def search_options(section: CalibrationSection) -> CalibrationOptions:
    """A failure does not raise, since its result is still printed."""
    given = section.model_dump(include=set(CalibrationOptions.__annotations__))
    optimizer = _OPTIMIZERS[section.optimizer]()
    return cast(CalibrationOptions, given | {"optimizer": optimizer, "throw": False})


def heston_and_quotes(file: SpecFile) -> tuple[Heston, QuoteFile, Method]:
    """The starting market, the quotes and their pricer."""
    if file.quotes is None:
        raise ValueError("the [quotes] section is missing.")
    section = file.market
    if section.model != "heston":
        raise ValueError('quotes of options need model = "heston" under [market].')
    start = dict(_START)
    for name, side in file.calibration.bounds.items():
        if name in start and len(side) == 2 and not side[0] <= start[name] <= side[1]:
            start[name] = sum(side) / 2
    with naming("[market]"):
        heston(section, spot=1.0, rate=0.0, **start)  # so that its faults come before the file's
    found = read_quotes(
        file.quotes.file,
        **section.model_dump(include={"spot", "rate", "dividend", "date"}),
        **file.quotes.given("file"),
        **file.files.form,
    )
    market = heston(section.model_copy(update={"spot": found.spot}), rate=0.0, **start)
    return market, found, method_of(file.method, market, found.quotes)


def read_surrogate(path: Path) -> ChebyshevTT:
    try:
        found = load(path)
    except OSError as error:
        cause = error.strerror if path.exists() else "there is no such file"
        raise ValueError(f"{path}: cannot be read: {cause or error}.") from None
    if not isinstance(found, ChebyshevTT):
        raise ValueError(f"{path}: this holds a {type(found).__name__}, not a surrogate.")
    return found
