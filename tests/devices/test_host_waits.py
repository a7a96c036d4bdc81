"""No default price makes a GPU wait often for its host. `pytest -s` lists the waits by place."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_solver import KEY, assets, heston, pool
from host_waits import counting, listing
from jax import lax

from jaxtensor import solvers as js

MOST_FOR_A_DATE = 50
CARD_BYTES = 60 * 10**9  # JAX takes three quarters of an 80 GB card
VARIANCE = {"v0": 0.04, "kappa": 1.5, "theta": 0.05, "sigma": 0.4, "rho": -0.7}


def by_kind(function, *arguments):
    with counting() as waits:
        result = function(*arguments)
    kinds = Counter()
    for site, count in waits.items():
        kinds[site.kind] += count
    return result, kinds


def halvings(x):
    return lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x, 0))[1]


def three(_):
    return 3


def doubled_if_odd(k, x):
    return lax.cond(k % 2 == 1, lambda: 2 * x, lambda: x)


def halvings_if_large(x):
    return lax.cond(x > 5, halvings, lambda _: 0, x)


def solved(x):
    return lax.custom_linear_solve(lambda y: y, x, lambda _, y: y + 0.0 * halvings(y))


def through_the_host(_, x):
    return jax.pure_callback(lambda y: np.asarray(y) + 1, jax.typeof(x), x)


TOYS = {
    "static loop": (lambda x: lax.fori_loop(0, 9, lambda k, y: y + k, x), {}),
    "open loop": (halvings, {"while": 4}),  # three turns, and the test that ends them
    "open count": (lambda x: lax.fori_loop(0, x.astype(int), jnp.add, 0), {"while": 9}),
    "branch in a static loop": (lambda x: lax.fori_loop(0, 7, doubled_if_odd, x), {"cond": 7}),
    "branch in an open loop": (
        lambda x: lax.fori_loop(0, x.astype(int), jax.checkpoint(doubled_if_odd), x),
        {"while": 9, "cond": 8},
    ),
    "loop in a branch": (
        lambda x: lax.map(jax.jit(halvings_if_large), x * jnp.array([0.5, 1, 4])),
        {"cond": 3, "while": 4 + 6},
    ),
    "batched loop": (lambda x: jax.vmap(halvings)(x * jnp.array([1, 4])), {"while": 6}),
    "batched branch": (lambda x: jax.vmap(doubled_if_odd, (0, None))(jnp.arange(3), x), {}),
    "linear solve": (solved, {"while": 4}),
    "unused loop": (lambda x: (halvings(x), x)[1], {}),
    "loop for a CPU": (lambda x: lax.platform_dependent(x, cpu=halvings, default=three), {}),
    "loop for a card": (
        lambda x: lax.platform_dependent(x, cpu=three, default=halvings),
        {"while": 4},
    ),
    "callback": (lambda x: lax.fori_loop(0, 5, through_the_host, x), {"callback": 5}),
}


@pytest.mark.parametrize("name", TOYS)
def test_the_waits_of_a_toy_program(name):
    program, expected, x = jax.jit(TOYS[name][0]), TOYS[name][1], np.float64(8)
    plain = program(x)
    results, kinds = by_kind(lambda: [program(x), program(x)])
    assert kinds == {kind: 2 * count for kind, count in expected.items()}
    np.testing.assert_array_equal(results, [plain, plain])


@pytest.mark.parametrize(
    "read",
    [float, bool, np.asarray, np.sin, lambda x: x.item(), lambda x: jax.device_get([x, x + 1])],
)
def test_the_driver_waits_once_for_each_new_value(read):
    def driver():
        for x in (jnp.ones(()) * k for k in range(3)):
            read(x), float(x)

    assert by_kind(driver)[1] == {"read": 3}


def test_blocking_is_a_wait():
    x = jnp.ones(3)
    driver = lambda: (jax.block_until_ready([x + 1, x + 2]), (x + 3).block_until_ready())  # noqa: E731
    assert by_kind(driver)[1] == {"block": 2}


def test_what_the_counter_cannot_see_is_refused():
    with pytest.raises(NotImplementedError, match="uncounted"):
        by_kind(jax.random.gamma, KEY, 0.5)
    with pytest.raises(NotImplementedError, match="ahead of time"):
        by_kind(jax.jit(halvings).lower(8.0).compile(), 8.0)


def lead(prices):
    return jnp.maximum(prices.max() - prices.mean() - 5, 0)


def convertible():
    terms = {"strike": 100.0, "barrier": 70.0, "coupon": 0.6, "dates": 6, "observations": 126}
    return js.ReverseConvertible(maturity=0.5, **terms)


def tranches():
    return js.Tranches([0, 0.3, 1], maturity=5)


# A market, a contract, and the dates of a method that does not simulate.
KINDS = {
    "max-call": lambda: (assets(1.0, 5), js.Option(js.MaxCall(100.0), 3.0, 6), None),
    "basket put": lambda: (assets(1.0, 5), js.Option(js.BasketPut(100.0), 1.0, 12), None),
    "American": lambda: (assets(1.0, 1), js.Option(js.Call(100.0), 1.0, "american"), None),
    "function": lambda: (assets(1.0, 3), js.Option(lead, 1.0, 6), None),
    "convertible": lambda: (assets(1.0, 3), convertible(), None),
    "stepped": lambda: (
        js.MultiHeston([95.0, 105.0], **VARIANCE, rate=0.04, correlation=0.4),
        js.Option(js.BasketPut(100.0), 0.5, 6),
        None,
    ),
    "European": lambda: (assets(1.0, 5), js.Option(js.BasketCall(100.0), 1.0), None),
    "Fourier": lambda: (heston(1.0), js.Option(js.Call(100.0), 1.0), 1),
    "ADI": lambda: (heston(1.0), js.Option(js.Put(100.0), 1.0, 12), 12),
    "copula": lambda: (pool(1.0, copula_correlation=0.3), tranches(), 20),
    "contagion": lambda: (pool(1.0, contagion=0.3), tranches(), 20),
    "cures": lambda: (pool(1.0, contagion=0.3, cure=0.2), tranches(), 20),
}
# The slow ones run the same loops as the max-call and the convertible.
MARKS = dict.fromkeys(["basket put", "American", "function", "stepped"], pytest.mark.slow)


@pytest.fixture
def as_on_a_large_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("jaxtensor.runtime.devices.memory", lambda: CARD_BYTES)
    yield
    jax.clear_caches()


@pytest.mark.optimised  # which halves the time of so many paths
@pytest.mark.parametrize("kind", [pytest.param(x, marks=MARKS.get(x, ())) for x in KINDS])
def test_a_default_price_seldom_waits(kind, as_on_a_large_gpu):
    market, contract, dates = KINDS[kind]()
    with counting() as waits:
        solution = js.price(market, contract, key=KEY)
    dates = dates or len(solution.stats.dates)
    print(
        f"\n{kind}: {waits.total() / dates:.1f} waits for each of {dates} dates\n{listing(waits)}"
    )
    assert 0 < waits.total() <= MOST_FOR_A_DATE * dates
