"""Bermudan and American options on several Black-Scholes assets, by backward induction on grids."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
