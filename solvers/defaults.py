"""Which method prices what, where none is named. Nothing else lists the built-in ones.

A method is imported when its turn comes, so that a price loads only the code that it needs.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator

import jaxtensor as jt

from .contracts.option import Option
from .contracts.quotes import Quotes
from .method import AbstractMethod, Method, concrete_kinds
from .models.black_scholes import BlackScholes
from .models.heston import Heston
from .models.model import AbstractModel

Candidates = Callable[[object, object], Iterable[Method]]


def preferred(market: object, contract: object) -> Iterator[Method]:
    """The candidates in order; the first that applies is the default."""
    if isinstance(contract, Quotes):
        from .pde.adi import COARSE_ADI
        from .vanilla.fourier import COARSE_FOURIER

        yield from (COARSE_FOURIER, COARSE_ADI)
        if not isinstance(market, Heston):
            from .pde.finite_difference import FiniteDifference

            yield FiniteDifference()
        return
    if isinstance(market, Heston):
        yield from _for_heston()
    yield from _general()


def noiseless(market: object, contract: object) -> Iterator[Method]:
    """The candidates where no key is given. A simulation comes last, and then asks for one."""
    if isinstance(market, BlackScholes | AbstractModel) and isinstance(contract, Option):
        from .pde.finite_difference import FiniteDifference

        yield FiniteDifference()
        from .pde.sparse_grid import SparseGrid

        yield SparseGrid()
    yield from preferred(market, contract)


def smoothest(market: object, contract: object) -> Iterator[Method]:
    """The candidates for a surrogate, those with the least noise first."""
    from .montecarlo.basket import MonteCarlo

    yield from _for_heston()
    yield MonteCarlo()
    yield from _general()


def _for_heston() -> Iterator[Method]:
    from .vanilla.fourier import Fourier

    yield Fourier()
    from .pde.adi import ADI

    yield ADI()


def _general() -> Iterator[Method]:
    from .bermudan.method import LongstaffSchwartz

    yield LongstaffSchwartz()
    from .credit.backward.method import HierarchicalTucker
    from .credit.copula import Recursion
    from .credit.forward.method import ForwardEquation
    from .pde.sparse_grid import SparseGrid

    yield from (SparseGrid(), ForwardEquation(), HierarchicalTucker(), Recursion())


def every_method() -> Iterator[Method]:
    """Each method with its default settings, a user's too."""
    # A class is found among the subclasses only once it is imported. So are the models.
    from .models import dynamics  # noqa: F401
    from .pde import finite_difference, tensor_train  # noqa: F401

    list(smoothest(None, None))
    for kind in concrete_kinds(AbstractMethod):
        with contextlib.suppress(TypeError):  # it has settings without a default
            yield kind()


def as_method(method: object, policy: object) -> object:
    """A surrogate stands for a method, and so does an exercise policy alone."""
    if not isinstance(method, AbstractMethod | None) and isinstance(method, jt.ChebyshevTT):
        from .vanilla.surrogate import QuoteSurrogate

        return QuoteSurrogate(method)
    if policy is None:
        return method
    from .bermudan.method import method_for

    own = method_for(policy)
    return own if method is None else method
