"""The protocol through which a simulation sees a model."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from ..checks import Valid, require
from .parameters import check_correlation


class AbstractModel(eqx.Module):
    """Subclass this to price in a model of your own, by simulation.

    It needs the fields `spot`, with one price for each asset, and `correlation`, a number or a
    matrix for the assets' Brownian motions. The price is differentiable in every float field.
    Arrays hold a block of paths on their last axis, and times are in years.
    """

    spot: eqx.AbstractVar[Float[Array, " assets"]]
    correlation: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def step(
        self,
        returns: Float[Array, "assets m"],
        factors: Float[Array, "factors m"],
        start: Array,
        end: Array,
        normals: Float[Array, "assets+factors m"],
    ) -> tuple[Float[Array, "assets m"], Float[Array, "factors m"]]:
        """The returns, log(price / spot), and the factors at `end`, from those at `start`.

        There is a standard normal for each asset, already correlated, and then an independent one
        for each factor.
        """

    @abc.abstractmethod
    def discount(self, time: Array) -> Array:
        """What 1 at `time` is worth today."""

    def path_discount(
        self, factors: Float[Array, "factors m"], time: Array
    ) -> Float[Array, " m"] | None:
        """Where rates are random, one over the numeraire on each path, which is 1 today.

        Its mean is `discount(time)`. For the bank account, keep the rate's integral as a factor.
        """
        return None

    @abc.abstractmethod
    def steps_per_year(self) -> int | None:
        """How finely to step by default; None if `step` is exact over any time."""

    def factors(self) -> Float[Array, " factors"]:
        """Today's values of whatever else is random, such as variances."""
        return jnp.zeros(0)

    def step_table(self, start: Array, end: Array) -> PyTree:
        # Not public. All that `step` works out before it meets a path, which is then done once.
        return start, end

    def step_by(
        self, table: PyTree, returns: Array, factors: Array, normals: Array
    ) -> tuple[Array, Array]:
        # Not public. `step`, from its `step_table`.
        return self.step(returns, factors, table[0], table[1], normals)

    def offsetting(self, normals: Float[Array, "assets m"]) -> Float[Array, "factors m"] | None:
        # Not public. The change in the factors' normals with which this change in the assets'
        # leaves the factors where they are; for a scheme whose factors are not smooth in theirs.
        return None

    def tabulated(self) -> "AbstractModel":
        # Not public. The model that solvers step, with any fit done and laid out in arrays.
        return self

    @property
    def least_steps(self) -> int:
        # Not public. However short a life is, it takes this many steps by default.
        return 0

    def roughness(self, step: float, maturity: float) -> float:
        # Not public. Above 1, steps of this length are too long for their bias to be measured.
        # NaN if that is not known.
        return 0.0

    def events(self, maturity: float) -> tuple[float, ...]:
        """Times at which a step must end, such as those of dividends."""
        return ()

    @property
    def assets(self) -> int:
        """How many there are."""
        return jnp.size(jnp.asarray(self.spot))

    def check(self) -> Valid:
        """Raise for a known parameter that is invalid; return whether the traced ones are valid."""
        valid = require("spot", self.spot, "positive", lambda x: x > 0)
        return valid & check_correlation(self.correlation, self.assets)
