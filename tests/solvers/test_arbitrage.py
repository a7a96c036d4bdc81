import json
from fractions import Fraction

import jax
import numpy as np
import pytest
import scipy.optimize
from arbitrage_cases import black_scholes_chain, correlated_market
from scipy.special import ndtr
from typer.testing import CliRunner

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.cli.app import app

CARRY = ("--spot", "100", "--rate", "0.05", "--dividend", "0.02")


def has_arbitrage(payoffs, bid, ask):
    """Whether some portfolio's gains, now and in each state, are not negative and sum to 1."""
    gains = np.column_stack([np.vstack([payoffs, -payoffs]), np.append(-ask, bid)]).T
    limits = {
        "A_ub": -gains,
        "b_ub": np.zeros(len(gains)),
        "A_eq": [gains.sum(axis=0)],
        "b_eq": [1],
    }
    return scipy.optimize.linprog(np.zeros(2 * len(bid)), **limits).status == 0


def test_verdicts_on_random_small_markets():
    rng, kinds = np.random.default_rng(0), []
    for case in range(300):
        assets, states = rng.integers(1, 7, 2)
        payoffs = rng.integers(-(case % 2), 4, (assets, states)) * 1.0
        # Whole numbers put many markets exactly on the boundary.
        bid = payoffs @ rng.integers(0, 3, states) + (case % 3 == 0) * rng.integers(-1, 2, assets)
        ask = bid + (case % 5 == 0) * rng.integers(0, 2, assets)
        units = 10.0 ** rng.integers(-3, 4, assets)
        verdict = js.state_prices(payoffs * units[:, None], bid * units, ask * units).value
        assert verdict.arbitrage == has_arbitrage(payoffs, bid, ask)
        kinds.append((verdict.arbitrage, verdict.profit > 1e-9))
        if verdict.arbitrage:
            held = verdict.portfolio * units / np.abs(verdict.portfolio * units).max()
            gains = np.append(held @ payoffs, -held @ np.where(held > 0, ask, bid))
            assert gains.min() > -1e-11 and gains.max() > 1e-6
        else:
            model = payoffs @ verdict.state_prices
            assert verdict.state_prices.min() > 1e-9
            np.testing.assert_allclose(model, np.clip(model, bid, ask), atol=1e-10)
    assert min(map(kinds.count, set(kinds))) > 20 and len(set(kinds)) == 3


def test_the_counterexample_to_the_papers_third_case():
    verdict = js.state_prices([[1, 1, 1], [1, 0, 2]], [1, 1]).value
    assert verdict.arbitrage is False
    np.testing.assert_allclose(verdict.state_prices, 1 / 3)


def test_state_prices_on_a_product_and_an_arbitrage_between_pairs():
    payoffs, prices = correlated_market(5, 8)
    dense = np.array(np.broadcast_arrays(*payoffs)).reshape(len(prices), -1)
    verdict = js.state_prices(payoffs, prices, rank=8).value
    found = np.asarray(verdict.state_prices.to_dense()).ravel()
    assert verdict.arbitrage is False and found.min() > 0
    np.testing.assert_allclose(dense @ found, prices, rtol=1e-4)
    prices[-1] *= 1.5
    payoffs[-1] = jt.CP([np.ones((8, 8))] * 3 + [payoffs[-1].squeeze(), np.eye(8)])
    verdict = js.state_prices(payoffs, prices - 0.01, prices + 0.01).value
    held = verdict.portfolio
    assert (held @ dense).min() > -1e-9
    assert verdict.profit == pytest.approx(-held @ prices - 0.01 * np.abs(held).sum())
    assert verdict.profit > 0.01


def test_a_market_that_the_method_cannot_decide_says_so():
    """Three coins cannot all differ in pairs, though any two can."""
    coins = np.ix_(*[np.arange(28) % 2] * 3)
    payoffs = [np.ones((1, 1, 1)), *(coins[k] != coins[k - 1] for k in range(3))]
    with pytest.raises(jt.NotConvergedError, match="Neither") as failure:
        js.state_prices(payoffs, [1, 0.9, 0.9, 0.9], rank=2)
    assert failure.value.solution.value.arbitrage is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 1], [1, 2]], [1]), "2 payoffs"),
        (([[1, np.nan]], [1]), "finite"),
        (([[1, 1], [1, 2, 3]], [1, 1]), "each state"),
        (([[1, 1]], [1], [0.9]), "at least the bid"),
        (([np.ones((2, 3)), np.ones((1, 2))], [1, 1]), "does not fit"),
    ],
)
def test_bad_markets(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.state_prices(*arguments)


def assert_riskless(trade, american):
    """It brings in money, and whenever its first sold option can be exercised it has enough."""
    legs = trade["portfolio"]
    assert trade["profit"] == pytest.approx(-sum(x["quantity"] * x["price"] for x in legs))
    assert trade["profit"] > 0
    options = [leg for leg in legs if leg["strike"]]
    if not american:
        assert len({(leg["expiry"], leg["root"]) for leg in options}) == 1
    strikes = [leg["strike"] for leg in options]
    size = max(strikes) * sum(abs(leg["quantity"]) for leg in options)
    for level in [0, *strikes, 2 * max(strikes), 100 * max(strikes)]:
        paid = {"call": lambda k, s=level: max(s - k, 0), "put": lambda k, s=level: max(k - s, 0)}
        paid |= {"cash": lambda _: 1, "underlying": lambda _, s=level: s}
        assert sum(x["quantity"] * paid[x["type"]](x["strike"]) for x in legs) > -1e-9 * size


@pytest.fixture
def run(tmp_path):
    def run(chain, *flags, status=0):
        path = chain if hasattr(chain, "is_file") else tmp_path / "chain.csv"
        if path is not chain:
            path.write_text(chain if isinstance(chain, str) else chain.to_csv(index=False))
        done = CliRunner().invoke(app, ["arbitrage", str(path), *map(str, flags), "--json"])
        assert done.exit_code == status, done.output
        report = json.loads(done.stdout) if not status else {"trades": []}
        for trade in report["trades"]:
            assert_riskless(trade, report["exercise"] == "american")
        return report | {"stderr": done.stderr}

    return run


def calls(*rows):
    return "expiry,strike,type,bid,ask\n" + "".join(f"1,{k},call,{b},{a}\n" for k, b, a in rows)


def test_the_edge_cases(run, tmp_path):
    report = run(calls((90, 12, 12), (100, 8, 8), (110, 3, 3), (120, 0, 0)))
    held = [(leg["strike"], Fraction(leg["quantity"])) for leg in report["portfolio"]]
    assert (held, report["profit"], report["quotes"]) == ([(90, 1), (100, -2), (110, 1)], 1, 3)
    assert "1 with no bid and no ask" in report["stderr"]
    printed = CliRunner().invoke(app, ["arbitrage", str(tmp_path / "chain.csv")]).stdout
    assert "Profit now: 1" in printed and "No rate was given" in printed
    assert not run(calls((90, 11.5, 12.5), (100, 7.5, 8.5), (110, 2.5, 3.5)))["arbitrage"]
    crossed = run(calls((90, 12, 11), (100, 5, 6)), "--repair", tmp_path / "out.csv")
    assert (crossed["crossed"], crossed["profit"]) == ([2], 1)
    assert not run(tmp_path / "out.csv")["arbitrage"]


@pytest.mark.parametrize("flags", [(), CARRY[:2], CARRY[:4], CARRY])
@pytest.mark.parametrize("spread", [0, 0.04])
def test_black_scholes_gives_no_false_alarm(run, flags, spread):
    chain = black_scholes_chain(spread)
    report = run(chain, *flags)
    assert (report["arbitrage"], report["portfolio"], report["quotes"]) == (False, [], 52)
    last, quotes = report["expiries"][1], chain[chain.expiry == 1]
    assert last["rate"] == pytest.approx(0.05, abs=1e-3)
    assert last["forward"] == pytest.approx(100 * np.exp(0.03), abs=0.05)
    gains = np.c_[np.where(quotes.type == "call", 1, -1)] * (last["levels"] - np.c_[quotes.strike])
    model = np.maximum(gains, 0) @ last["state_prices"]
    np.testing.assert_allclose(model, np.clip(model, quotes.bid, quotes.ask), atol=1e-6)
    middles = np.array(last["levels"][1:-1]) + 2.5  # between two strikes
    lognormal = np.exp(-0.05) * ndtr((np.log(middles / 100) - 0.01) / 0.2)
    np.testing.assert_allclose(np.cumsum(last["state_prices"])[1:-1], lognormal, atol=0.01)


def test_a_planted_mispricing_is_found_and_repaired(run, tmp_path):
    chain = black_scholes_chain()
    chain.loc[39, ["bid", "ask"]] += 0.3
    report = run(chain, *CARRY, "--repair", tmp_path / "out.csv", "--plot", tmp_path / "d.png")
    assert len(report["trades"]) == 1
    assert set(report["repair"]["lines"]) <= {40, 41}  # parity cannot tell the call from the put
    for leg in (leg for leg in report["portfolio"] if leg["line"]):
        side = "ask" if leg["quantity"] > 0 else "bid"
        assert leg["price"] == pytest.approx(chain[side][leg["line"] - 2])
    assert 41 in [leg["line"] for leg in report["portfolio"]]
    assert (tmp_path / "d.png").stat().st_size > 10_000
    assert not run(tmp_path / "out.csv")["arbitrage"]
    assert not run(tmp_path / "out.csv", *CARRY)["arbitrage"]


def test_random_european_chains_against_their_payoff_matrix():
    rng, verdicts = np.random.default_rng(1), []
    for _ in range(60):
        strike, sign = rng.integers(1, 8, 5), rng.choice([-1, 1], 5)
        levels = np.append(np.arange(9.0), 1e4)
        payoffs = np.vstack(
            [np.maximum(sign[:, None] * (levels - strike[:, None]), 0), 1 + 0 * levels]
        )
        mids = payoffs[:5, :9] @ rng.dirichlet(np.ones(9)) + rng.uniform(0, 0.3, 5)
        quotes = (np.where(sign > 0, "call", "put"), mids, mids + 0.02)
        verdicts.append(
            js.find_arbitrage(js.OptionChain(1, strike, *quotes, rate=0)).value.arbitrage
        )
        assert verdicts[-1] == has_arbitrage(payoffs, np.append(mids, 1), np.append(mids + 0.02, 1))
    assert 10 < sum(verdicts) < 50


def american_chain():
    """By a binomial tree, with a rate of 5% and a dividend of 2%."""
    chain = black_scholes_chain()
    sign, step = np.c_[np.where(chain.type == "call", 1, -1)], 0.005
    rise = (np.exp(0.03 * step) - np.exp(-0.2 * step**0.5)) / (2 * np.sinh(0.2 * step**0.5))
    value = np.zeros((len(chain), 202))
    for k in range(200, -1, -1):
        gain = sign * (
            100 * np.exp(0.2 * step**0.5 * np.arange(-k, k + 1, 2)) - np.c_[chain.strike]
        )
        held = np.exp(-0.05 * step) * (rise * value[:, 1:] + (1 - rise) * value[:, :-1])
        value = np.maximum(held, gain) * np.c_[k * step < chain.expiry + 1e-9]
    return chain.assign(bid=value[:, 0], ask=value[:, 0] + 0.01)


@pytest.mark.parametrize("american", [False, True])
@pytest.mark.parametrize("near", [np.nextafter(100, 101), 100 + 1e-11, 100 + 1e-7, 100 + 1e-4])
def test_strikes_that_nearly_coincide(near, american):
    strikes = np.array([80, 90, 100, near, 110, 120])
    fair = np.maximum(np.linspace(60, 140, 81) - strikes[:, None], 0).mean(axis=1)

    def verdict(prices):
        chain = js.OptionChain(1, strikes, "call", prices - 0.05, prices + 0.05, american=american)
        return js.find_arbitrage(chain).value

    found = verdict(fair)
    assert not found.arbitrage
    *_, levels, prices = found.expiries[0]
    repriced = np.maximum(levels - strikes[:, None], 0) @ prices
    np.testing.assert_allclose(repriced, fair, atol=0.0501)
    best = verdict(fair + 0.5 * (strikes == near)).trades[0]
    assert best.profit / best.contracts == pytest.approx(0.2, abs=1e-4)


def test_numbers_too_large_for_a_linear_program_are_not_called_a_contradiction():
    with pytest.raises(ValueError, match="differ too widely in size"):
        js.find_arbitrage(js.OptionChain(1, [90, 100, 1e19], "put", [1, 2, 3], [2, 3, 4]))


def test_american_chains_use_only_their_own_relations(run, tmp_path):
    chain = american_chain()
    assert run(chain, *CARRY)["arbitrage"]
    for flags in [(), CARRY[:4], CARRY]:
        assert not run(chain, "--american", *flags)["arbitrage"]
    calendar = "expiry,strike,type,bid,ask\n1,100,put,9,9.1\n2,95,put,6,7\n2,105,put,9,10\n"
    assert not run(calendar)["arbitrage"]
    report = run(calendar, "--american", "--repair", tmp_path / "out.csv")
    held = [(leg["expiry"], leg["quantity"]) for leg in report["portfolio"]]
    assert (held, report["profit"]) == ([(2, 1), (1, -2), (2, 1)], 1)
    again = run(tmp_path / "out.csv")
    assert (again["arbitrage"], again["exercise"]) == (False, "american")
    cheap = "expiry,strike,type,bid,ask\n1,120,put,18,19\n"
    assert not run(cheap, *CARRY)["arbitrage"]
    assert run(cheap, *CARRY, "--american")["profit"] == pytest.approx(1)


def test_settlements_stay_apart(run):
    rows = "contractSymbol,strike,bid,ask\n"
    rows += "SPX300621C04500000,4500,90,91\n{}300621C04500000,4500,95,96\n"
    assert not run(rows.format("SPXW"))["arbitrage"]
    assert run(rows.format("SPX"))["profit"] == 4


@pytest.mark.parametrize(
    ("chain", "flags", "message"),
    [
        (calls((90, -1, 2)), (), "line 2: the bid and the ask cannot be negative"),
        (calls((0, 1, 2)), (), "line 2: the strike"),
        (calls((90, 0, 0)), (), "no quote is left"),
        (calls((90, 1, 2)), ("--rate", 5), "such as 0.05"),
        (calls((90, 1, 2)), ("--spot", 0), "positive"),
        (calls((90, 1, 2)), ("--american", "--rate", -0.01), "American"),
        ("expiry,strike,vol\n1,90,0.2\n", (), "needs columns bid and ask"),
    ],
)
def test_bad_chains(run, chain, flags, message):
    assert message in run(chain, *flags, status=2)["stderr"]


def test_the_real_american_puts(run, shared_data, tmp_path):
    path = shared_data / "market/chain_yfinance_aapl_puts_2024-03-13.csv"
    report = run(path, "--spot", 171.13, "--repair", tmp_path / "out.csv")
    with pytest.warns(UserWarning, match="no bid and no ask"):
        file = js.read_chain(path)
    cheap = np.array(file.lines)[file.chain.ask < file.chain.strike - 171.13]
    assert len(cheap) == 11 and set(cheap) <= set(report["repair"]["lines"])
    assert not run(tmp_path / "out.csv")["arbitrage"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "crossed"), [("spx", [9928]), ("spy", [])])
def test_the_real_cboe_chains(run, shared_data, tmp_path, name, crossed):
    path = shared_data / f"market/chain_cboe_{name}_2023-09-14.csv"
    report = run(path, "--repair", tmp_path / "out.csv")
    again = run(tmp_path / "out.csv")
    assert report["crossed"] == crossed
    assert (again["arbitrage"], again["crossed"], again["quotes"]) == (False, [], report["quotes"])


@pytest.mark.parametrize("spread", [0, 1e-5, 1e-3, 0.05])
def test_state_prices_have_the_greatest_entropy_and_its_derivative(spread):
    levels, strikes = np.linspace(40, 180, 71), np.c_[80:121:10]
    payoffs = np.vstack([levels**0, levels, (levels - strikes).clip(0), (strikes - levels).clip(0)])
    true = np.exp(-(np.log(levels / 100) ** 2) / 0.08) / levels
    true *= 0.97 / true.sum()
    change = true * np.cos(levels / 20)

    def found(t):
        prices = payoffs @ true + t * (payoffs @ change)
        return js.state_prices(
            payoffs, prices * (1 - spread), prices * (1 + spread)
        ).value.state_prices

    def entropy(q):
        return np.sum(q - q * np.log(len(q) * q))

    assert entropy(found(0.0)) > entropy(true)
    differences = (found(1e-6) - found(-1e-6)) / 2e-6
    np.testing.assert_allclose(
        jax.jacfwd(found)(0.0), differences, atol=1e-3 * abs(differences).max()
    )
