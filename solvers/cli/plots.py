"""Pictures of results. Matplotlib is slow to import, so it loads only when one is drawn."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtensor.extend import write_atomically

from ..bermudan.region import Region
from ..estimates import Z_95
from ..files.results import EstimateKey, PriceReport
from ..pde.surface import Surface
from .display import (
    bounds_note,
    calibration_title,
    european_name,
    has_choice,
    interval_name,
    premium_name,
    tranche_labels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELS, _MOST_SMILES, _MOST_DENSITIES, _MOST_CURVES = 40, 12, 9, 6
_RINGS, _RAYS = 9, 49
_LEAST_PROBABILITY = 1e-6


def draw_price(
    path: Path, report: PriceReport, title: str, surface: Surface | None, region: Region | None
) -> None:
    """Draw the surface or the bracket; then any exercise region, and any Greeks by asset."""
    names = ["delta", "gamma", "vega"] if "greeks" in report else []
    top = ["bracket", "premium" if "european" in report else "bracket"]
    if surface is not None:
        top = ["curves", "contours" if len(report["assets"]) > 1 else "curves"]
    tall = [top] if region is None else [top, ["region", "timing"]]
    heights = [3.2] * len(tall) + [2] * len(names)
    figure = _figure(9, sum(heights))
    mosaic: Any = [*tall, *[[name, name] for name in names]]
    panels = figure.subplot_mosaic(mosaic, width_ratios=[3, 2], height_ratios=heights)
    figure.suptitle(title)
    if surface is None:
        _draw_bracket(panels["bracket"], report)
    else:
        _draw_curves(panels["curves"], surface, report["assets"])
        if "contours" in panels:
            _draw_contours(panels["contours"], surface, report["assets"])
    if "european" in report:
        _draw_premium(panels["premium"], report)
    if region is not None:
        _draw_region(panels["region"], region, report)
        _draw_timing(panels["timing"], region, report)
    for name in names:
        _draw_greek(panels[name], name, report)
    _write(figure, path)


def draw_calibration(path: Path, report: dict[str, Any]) -> None:
    """Draw the quoted and the fitted smile, at up to twelve of the expiries."""
    count = min(len(report["expiries"]), _MOST_SMILES)
    chosen = np.linspace(0, len(report["expiries"]) - 1, count).round().astype(int)
    columns = min(count, 4)
    rows = -(-count // columns)
    figure = _figure(max(3 * columns, 8), 1 + 2.4 * rows)
    for place, expiry in enumerate((report["expiries"][k] for k in chosen), 1):
        axes = figure.add_subplot(rows, columns, place, title=f"{expiry['maturity']:.3g} years")
        for name, style, legend in [("quoted_vol", ".", "quoted"), ("model_vol", "-", "Heston")]:
            style = style if len(expiry["strikes"]) > 1 else style.replace("-", "x")
            axes.plot(expiry["strikes"], 100 * np.array(expiry[name]), style, label=legend)
        axes.axvline(expiry["forward"], color="0.8", zorder=0, label="forward")
    figure.axes[0].legend()
    figure.suptitle(calibration_title(report))
    figure.supxlabel("strike")
    figure.supylabel("implied volatility, %")
    _write(figure, path)


def draw_credit(path: Path, title: str, report: dict[str, Any]) -> None:
    """Draw the loss distribution, where the method has one, beside the tranches' prices."""
    figure, rows = _figure(10, 4), report["tranches"]
    figure.suptitle(title)
    panels = figure.subplots(1, 1 + ("distribution" in report), squeeze=False)[0]
    if "distribution" in report:
        _draw_distribution(panels[0], report)
    axes, labels = panels[-1], tranche_labels(rows)
    if max(map(len, labels)) > 10:
        axes.tick_params("x", labelrotation=90)
    if "value" in rows[0]:
        axes.bar(labels, [row["value"] for row in rows])
        axes.set_ylabel("value")
    else:
        spreads = np.array([row["spread_bp"] for row in rows])
        axes.plot(labels, spreads, "o", label="model")
        if "residual_bp" in rows[0]:
            axes.plot(labels, spreads - [row["residual_bp"] for row in rows], "kx", label="quoted")
            axes.legend()
        axes.set_yscale("symlog", linthresh=1)
        axes.set_ylim(0, 2 * axes.get_ylim()[1])
        axes.set_ylabel("par spread, bp")
    _write(figure, path)


def draw_densities(path: Path, report: dict[str, Any]) -> None:
    """Draw the state-price density of some expiries, evenly chosen."""
    expiries = [each for each in report["expiries"] if len(each["levels"]) > 2]
    if not expiries:
        raise ValueError(f"{path}: a density needs two strikes or more in one expiry.")
    chosen = np.unique(np.linspace(0, len(expiries) - 1, _MOST_DENSITIES).round().astype(int))
    columns = min(len(chosen), 3)
    rows = -(-len(chosen) // columns)
    figure = _figure(1 + 3.4 * columns, 0.6 + 2.6 * rows)
    for place, each in enumerate((expiries[k] for k in chosen), 1):
        levels, prices = np.array(each["levels"]), np.array(each["state_prices"])
        density = prices[1:-1] / ((levels[2:] - levels[:-2]) / 2)
        seen = np.flatnonzero(density >= density.max() / 500)
        shown = slice(max(seen[0] - 1, 0), seen[-1] + 2)
        axes = figure.add_subplot(rows, columns, place)
        axes.plot(levels[1:-1][shown], density[shown], ".-", markersize=2)
        axes.set(title=f"{each['expiry']} {each['root']}", xlabel="underlying", ylim=(0, None))
    notes = ", after repair" * report["arbitrage"]
    notes += "; approximate, as exercise is American" * (report["exercise"] == "american")
    figure.suptitle(f"State-price density{notes}")
    _write(figure, path)


def _draw_distribution(axes: "Axes", report: dict[str, Any]) -> None:
    levels, probabilities = (np.array(each) for each in report["distribution"].values())
    counted, shown = "n" in report["tranches"][0], probabilities > _LEAST_PROBABILITY
    scale = 1 if counted else 100
    axes.vlines(scale * levels[shown], _LEAST_PROBABILITY, probabilities[shown], linewidth=2)
    for row in report["tranches"]:
        if not counted and row["detach"] < levels[shown].max():
            axes.axvline(scale * row["detach"], color="0.5", linestyle=":")
    axes.set(yscale="log", ylim=(_LEAST_PROBABILITY, 1), ylabel="probability")
    axes.set_xlabel("defaults by maturity" if counted else "loss at maturity, % of the pool")


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _write(figure: "Figure", path: Path) -> None:
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=130)
    write_atomically(path, image.getvalue())


def _draw_bracket(axes: "Axes", report: PriceReport) -> None:
    axes.axvspan(*report["interval"], alpha=0.15, label=interval_name(report))
    axes.axvline(report["price"], color="black", label=f"price {report['price']:.6g}")
    sides: list[EstimateKey] = ["lower", "upper"]
    bounds = [name for name in sides if name in report and has_choice(report)]
    for row, name in enumerate(bounds):
        axes.errorbar(report[name]["value"], row, xerr=Z_95 * report[name]["stderr"], fmt="o")
    axes.set_yticks(range(len(bounds)), [f"{name} bound" for name in bounds])
    if note := bounds_note(report):
        axes.set_xlabel(f"The bounds are{note}")
    axes.set_ylim(-0.7, 2.3)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.legend(loc="upper center", ncols=2, framealpha=1)


def _draw_premium(axes: "Axes", report: PriceReport) -> None:
    european = report["european"]["value"]
    heights = [european, report["price"] - european]
    bars = axes.bar(
        [european_name(report).removesuffix(" price"), premium_name(report)],
        heights,
        bottom=[0, european],
    )
    axes.bar_label(bars, [f"{height:.4g}" for height in heights])
    axes.set_ylim(0, 1.15 * max(report["price"], european) or 1)


def _draw_greek(axes: "Axes", name: str, report: PriceReport) -> None:
    positions = np.arange(len(report["assets"])) + 1
    errors = Z_95 * np.array(report["greeks_stderr"][name])
    axes.bar(positions, report["greeks"][name], yerr=errors, error_kw={"linewidth": 0.7})
    axes.set_ylabel(name)
    if len(positions) <= _MOST_LABELS:
        axes.set_xticks(positions, report["assets"], rotation=90, fontsize=8, parse_math=False)


def _draw_region(axes: "Axes", region: Region, report: PriceReport) -> None:
    """With several assets the underlying is only part of the state, so the two kinds overlap."""
    times, levels, ends = (part[:-1] for part in region)
    shifts = np.linspace(0.1, 1, levels.shape[1]) * 0.2 * _spacings(region.times)[:, None]
    for chosen, side, colour, label in [
        (~ends, -1, "0.65", "continue"),
        (ends, 1, "C3", _verb(report)),
    ]:
        places = (times[:, None] + side * shifts)[chosen]
        axes.scatter(places, levels[chosen], 3, colour, linewidths=0, label=label, rasterized=True)
    axes.set(xlabel="years", ylabel="underlying", title="Decisions on sample paths")
    axes.legend(markerscale=4)


def _draw_timing(axes: "Axes", region: Region, report: PriceReport) -> None:
    shares = 100 * np.array(report["ended"])
    axes.bar(
        region.times[:-1], shares[:-1], 0.7 * _spacings(region.times), color="C3", edgecolor="C3"
    )
    title = f"When to {_verb(report)}\n{shares[-1]:.0f}% run to maturity"
    axes.set(xlabel="years", ylabel="% of paths", title=title)


def _spacings(times: np.ndarray) -> np.ndarray:
    """For each date but the last, the room on its narrower side, but enough to be seen."""
    gaps = np.diff(times, prepend=0)
    return np.maximum(np.minimum(gaps[:-1], gaps[1:]), times[-1] / 500)


def _verb(report: PriceReport) -> str:
    return "call" if report["ended_by"] != "holder" else "exercise"


def _draw_curves(axes: "Axes", surface: Surface, names: Sequence[str]) -> None:
    """The price as each of the first assets moves alone, and as all move together."""
    count = len(names)
    moves = dict(zip(names[:_MOST_CURVES], np.eye(_MOST_CURVES, count), strict=False))
    moves = ({"all together": np.ones(count)} if count > 1 else {}) | moves
    curves = []
    for move in moves.values():
        logs = float(surface.longest_move(move)) * np.linspace(-1, 1, _RAYS)
        prices, errors = surface(np.asarray(surface.spot) * np.exp(np.outer(logs, move)))
        curves += axes.plot(100 * np.expm1(logs), prices)
        axes.fill_between(100 * np.expm1(logs), prices - errors, prices + errors, alpha=0.3)
    for text in axes.legend(curves, list(moves), fontsize=8).get_texts():
        text.set_parse_math(False)
    axes.set(xlabel="move in the spot, %", ylabel="price")


def _draw_contours(axes: "Axes", surface: Surface, names: Sequence[str]) -> None:
    """The price in the first two spots, as far as the surface reaches."""
    angles, rays = np.linspace(0, 2 * np.pi, _RAYS), np.zeros((_RAYS, len(names)))
    rays[:, 0], rays[:, 1] = np.cos(angles), np.sin(angles)
    ends = rays * np.array([[surface.longest_move(ray)] for ray in rays])
    spots = np.asarray(surface.spot) * np.exp(np.linspace(0, 1, _RINGS)[:, None, None] * ends)
    filled = axes.contourf(spots[..., 0], spots[..., 1], surface(spots).value, 12)
    axes.figure.colorbar(filled, label="price")
    axes.plot(*np.asarray(surface.spot)[:2], "k+")
    axes.set_xlabel(names[0], parse_math=False)
    axes.set_ylabel(names[1], parse_math=False)
