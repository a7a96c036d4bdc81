"""One case of the experiment `release`: `python release_worker.py CASE INPUTS RESULT`.

It runs against the jaxtensor in the working directory, of any commit, so it uses public names only.
The imports are late because the demo's time includes them.
"""

import json
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

Inputs = Mapping[str, np.ndarray]
WARM_CALLS, WARM_SECONDS = 2, 1.0  # at least


def measure(call: Callable[[], object]) -> dict[str, float]:
    """The seconds of the first call, and the least of the later ones."""
    times = []
    while len(times) <= WARM_CALLS or sum(times[1:]) < WARM_SECONDS:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return {"first": times[0], "warm": min(times[1:])}


def demo(_: Inputs) -> dict[str, float]:
    from _jaxtensor_command import main

    def command() -> None:
        sys.argv = ["jaxtensor", "price", "--example", "max-call"]
        try:
            main()
        except SystemExit as end:
            if end.code:
                raise

    return measure(command)


def rounding(inputs: Inputs) -> dict[str, float]:
    import jax

    import jaxtensor as jt

    x = jt.TT([jax.numpy.asarray(core) for core in inputs.values()])
    times = measure(lambda: jax.block_until_ready(jt.round(x, 10)))
    return times | {"value": float(jt.norm(jt.round(x, 10) - x))}


def _price(market: object, contract: object, method: object = None) -> dict[str, float]:
    import jax

    from jaxtensor import solvers as js

    found = []
    times = measure(lambda: found.append(jax.block_until_ready(js.price(market, contract, method))))
    return times | {"value": float(found[-1].value.sum())}


def cdx(inputs: Inputs) -> dict[str, float]:
    from jaxtensor import solvers as js

    pool = js.CreditPool(inputs["intensity"], times=list(inputs["times"]), rate=0.05, contagion=0.3)
    return _price(pool, js.Tranches(inputs["points"], 5))


def hierarchical_tucker(inputs: Inputs) -> dict[str, object]:
    """One call only, since the release takes minutes."""
    from jaxtensor import solvers as js

    pool = js.CreditPool(inputs["intensity"], rate=0.03, contagion=0.3)
    start = time.perf_counter()
    stats = js.price(pool, js.Tranches(inputs["points"], 5), js.HierarchicalTucker(1e-2)).stats
    losses = np.asarray(stats.expected_loss).tolist()
    return {"first": time.perf_counter() - start, "losses": losses}


def itraxx(inputs: Inputs) -> dict[str, float]:
    """The fit of contagion and a factor, twice. Compiling includes lowering, but not tracing."""
    import jax

    from jaxtensor import solvers as js

    contract = js.Tranches(inputs["points"], float(inputs["maturity"]), running=inputs["running"])
    quotes = js.TrancheQuotes(contract, inputs["upfront"], spreads=inputs["index"])
    pool = js.CreditPool(0, rate=inputs["rate"], names=125, contagion=0.1, factor=js.Factor(0.5))
    events: list[tuple[str, float]] = []
    jax.monitoring.register_event_duration_secs_listener(lambda *event, **_: events.append(event))
    figures = {}
    for call in ("first", "warm"):
        start = time.perf_counter()
        figures["rmse"] = float(js.calibrate(pool, quotes).stats.rmse)
        figures[call] = time.perf_counter() - start
        figures.setdefault("compiling", sum(x for name, x in events if "trace" not in name))
        figures.setdefault("programs", sum("backend_compile" in name for name, _ in events))
    return figures


def dow(inputs: Inputs) -> dict[str, float]:
    from jaxtensor import solvers as js

    market = js.BlackScholes(**inputs)
    option = js.Option(js.BasketCall(100.0, initial_levels=market.spot), 1.0)
    return _price(market, option, js.SparseGrid())


def headline(inputs: Inputs) -> dict[str, float]:
    """The price at the second of two tolerances; the first compiles its programs."""
    import jax
    from bermudan_cases import HEADLINES
    from common import timed_stages

    from jaxtensor import solvers as js

    problem, compiling = HEADLINES[str(inputs["case"])](), []
    first, second = map(js.LongstaffSchwartz, inputs["rtols"].tolist())
    timed_stages(*problem, first)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    )
    solution, seconds, stages = timed_stages(*problem, second)
    stats = solution.stats
    figures = {
        "seconds": seconds,
        "compiling": sum(compiling),
        "value": solution.value,
        "error": stats.error,
        "stderr": min(stats.lower.stderr, stats.upper.stderr),  # the policy's, whoever exercises
        "gap": stats.gap.value,
        "gap stderr": stats.gap.stderr,
        "outer paths": stats.paths.outer,
        "pricing paths": stats.paths.pricing,
    }
    figures |= {stage: end - start for stage, (start, end) in stages.items()}
    return {name: float(x) for name, x in figures.items()}


def book(inputs: Inputs) -> dict[str, list[float]]:
    from bermudan_cases import mixed_book
    from common import KEY, timed

    from jaxtensor import solvers as js

    found = []
    for problem in mixed_book(int(inputs["count"])):
        solution, seconds = timed(js.price, *problem, key=KEY)
        found.append((seconds, float(solution.value), float(solution.stats.error)))
    return dict(zip(("seconds", "values", "errors"), np.transpose(found).tolist(), strict=True))


def barrier_greeks(inputs: Inputs) -> dict[str, object]:
    """The warm times of a price and of its gradient in some `fields`, and that gradient's errors.

    The assets are alike, so the scatter over a few seeds is pooled over them.
    """
    import equinox as eqx
    import jax
    from common import timed
    from greeks_cases import barrier_note

    from jaxtensor import solvers as js

    market, note = barrier_note(int(inputs["assets"]), int(inputs["observations"]))
    names = inputs["fields"].tolist()

    def price(fields: list[jax.Array], seed: int) -> jax.Array:
        moved = eqx.tree_at(lambda m: [getattr(m, name) for name in names], market, fields)
        return js.price(moved, note, key=jax.random.key(seed)).value

    fields = [getattr(market, name) for name in names]
    prices = [timed(price, fields, seed)[1] for seed in range(4)]
    runs = [timed(jax.grad(price), fields, seed) for seed in range(int(inputs["seeds"]))]
    gradients, seconds = zip(*runs, strict=True)
    spreads = (np.var(each, axis=0, ddof=1) for each in zip(*gradients, strict=True))
    errors = [float(np.mean(x[x > 0]) ** 0.5) for x in spreads]
    times = {"price": np.median(prices[1:]), "first": seconds[0], "warm": np.median(seconds[1:])}
    return times | {"errors": errors}


if __name__ == "__main__":
    case, source, target = sys.argv[1:]
    result = globals()[case](dict(np.load(source)))
    for name, module in list(sys.modules.items()):
        if "jaxtensor" in name and not Path(module.__file__).resolve().is_relative_to(Path.cwd()):
            raise SystemExit(f"{name} came from {module.__file__}, and not from {Path.cwd()}.")
    Path(target).write_text(json.dumps(result))
