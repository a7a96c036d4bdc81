"""A surface's fit, checked, and as JAX arrays that have a derivative in the quotes."""

import warnings
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import ArrayLike

from jaxtensor.extend import einsum
from jaxtensor.runtime import is_concrete, known, refusing_derivatives

from ..checks import require
from .surface_fit import Fit, fit_of
from .surface_layout import NODES, Layout

_MOST_VOLATILITY = 10.0
_TOLERANCES = (0.002, 0.01)  # of a misfit, between the 10-delta put and call, and beyond them


def as_known_array(x: ArrayLike) -> Array:
    """Known numbers stay known inside `jit`, so that their fit needs no call to the host."""
    if isinstance(x, Array):
        return x
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(x, jnp.result_type(float)))


def checked_fit(layout: Layout, volatility: ArrayLike) -> Fit:
    """A new fit warns if it misses more quotes than any before it with this layout."""
    volatility = np.array(volatility, float)
    wanted = f"positive and below {_MOST_VOLATILITY:g} (20% is written 0.2)"
    require("volatility", volatility, wanted, lambda x: (x > 0) & (x < _MOST_VOLATILITY))
    fit, is_new = fit_of(layout, volatility)
    if is_new:
        deviation = volatility * np.sqrt(layout.maturity)
        wing = np.abs(scipy.special.ndtr(deviation / 2 - layout.logs / deviation) - 0.5) > 0.4
        allowed = np.maximum(np.take(_TOLERANCES, wing), layout.half_spread)
        excess = np.abs(fit.misfit) / allowed * (layout.weight > 0)
        if (missed := int(np.sum(excess > 1))) > layout.most_missed:
            layout.most_missed, worst = missed, excess.argmax()
            warnings.warn(
                f"The surface misses {missed} of {len(excess)} quotes by more than "
                "their bid and ask, and than 0.2 volatility points (1 beyond the 10-delta put and "
                f"call): at the strike {layout.strike[worst]:g} and the maturity "
                f"{layout.maturity[worst]:g} by {100 * fit.misfit[worst]:+.2f} points. They have "
                "arbitrage, or are too rough for a smooth local volatility. See its misfit. "
                "Noisy quotes need fewer steps of a simulation if they have their bid and ask.",
                stacklevel=2,
            )
    return fit


def _from_fit(
    read: Callable[[Fit], np.ndarray], shape: tuple[int, ...], layout: Layout, volatility: Array
) -> Array:
    """Under `jit` or `vmap` the host fits as the code runs: once, outside every loop."""

    def on_host(volatility: ArrayLike) -> np.ndarray:
        return read(checked_fit(layout, volatility)).astype(result.dtype, copy=False)

    result = jax.ShapeDtypeStruct(shape, jnp.result_type(float))
    if is_concrete(volatility):
        return as_known_array(on_host(volatility))
    return jax.pure_callback(on_host, result, volatility, vmap_method="sequential")


def variance_tables(layout: Layout, volatility: Array) -> tuple[Array, Array]:
    """The local variance on the nodes of each slice, and its derivative as all quotes rise."""
    shape = (len(layout.times), NODES)
    response = _from_fit(lambda fit: fit.response, shape, layout, known(volatility))
    # Inside `jit`, a custom rule would trace even known quotes.
    return (_variance.fun if is_concrete(volatility) else _variance)(layout, volatility), response


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _variance(layout: Layout, volatility: Array) -> Array:
    return _from_fit(lambda fit: fit.variance, (len(layout.times), NODES), layout, volatility)


@_variance.defjvp
def _variance_jvp(
    layout: Layout, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    message = "A surface has one derivative in its quotes. For volga, use greeks or shifted."
    volatility = known(refusing_derivatives(message, primals[0]))
    shape, variance = (*layout.bases.shape[::2], len(volatility)), _variance.fun(layout, volatility)
    jacobian = _from_fit(lambda fit: fit.jacobian, shape, layout, volatility)
    coefficients = einsum("scq,q->sc", jacobian, tangents[0].astype(variance.dtype))
    bases = jnp.asarray(layout.bases, variance.dtype)
    return variance, 2 * variance * einsum("snc,sc->sn", bases, coefficients)
