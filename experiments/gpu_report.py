"""What `gpu_check.py` has found so far, as a verdict and as Markdown."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from parts import digits, header

Found = dict[str, Any]  # a worker's figures, and under "fault" what went wrong
PRECISIONS = ("float32", "float64")


class Check(NamedTuple):
    name: str
    precision: str


class Timing(NamedTuple):
    case: str
    rtol: float
    european: bool
    platform: str


@dataclass
class Report:
    """Each job has what it found, or None if it has not ended. With an `obstacle`, none began."""

    quick: bool
    machine: Found = field(default_factory=dict)
    obstacle: str | None = None
    checks: dict[Check, Found | None] = field(default_factory=dict)
    timings: dict[Timing, Found | None] = field(default_factory=dict)

    def faults(self) -> list[str]:
        found = [
            f"{_label(job)}: {x['fault']}"
            for job, x in (self.checks | self.timings).items()
            if x and "fault" in x
        ]
        prices = {job: x for job, x in self.timings.items() if x and "price" in x}
        for job, card in prices.items():
            host = prices.get(job._replace(platform="cpu"), card)
            if not abs(card["price"] - host["price"]) <= card["error"] + host["error"]:
                found.append(f"{_label(job)}: Its interval and the CPU's do not overlap.")
        return found

    def not_run(self) -> list[str]:
        return [_label(job) for job, x in (self.checks | self.timings).items() if x is None]

    def passed(self) -> bool:
        return bool(self.checks) and not (self.obstacle or self.faults() or self.not_run())

    def verdict(self) -> str:
        if self.obstacle or not self.checks:
            return f"**Not run.** {self.obstacle or 'It was stopped as it began.'}"
        counts = f"{len(self.faults())} failed and {len(self.not_run())} not run"
        word = "Passed" if self.passed() else "Failed" if self.faults() else "Incomplete"
        text = f"**{word}.** Of {len(self.checks | self.timings)} jobs, {counts}."
        if self.machine["platform"] != "gpu":
            return f"{text} **No GPU was used: this quick run says nothing about one.**"
        return text + " This quick run leaves out most solvers." * self.quick

    def markdown(self, seconds: float) -> str:
        blocks = ["# GPU check", self.verdict()]
        if self.machine:
            hardware = "Device: {device}. CPU cores: {cores}. {versions}.".format(**self.machine)
            blocks.append(f"{hardware} The run took {seconds:.0f} s.")
        for title, lines in [("Failures", self.faults()), ("Not run", self.not_run())]:
            blocks += [f"## {title}", "\n".join(f"- {line}" for line in lines)] * bool(lines)
        if self.checks:
            blocks += ["## Relative errors against exact answers", self._errors()]
            blocks += ["## Times, each in a fresh process that ran alone", self._times()]
        return "\n\n".join(blocks) + "\n"

    def _errors(self) -> str:
        def cell(found: Found | None) -> str:
            if found is None:
                return "not run"
            return (found.get("detail", "") + " **failed**" * ("fault" in found)).strip()

        names = dict.fromkeys(job.name for job in self.checks)
        rows = [[x, *(cell(self.checks[Check(x, each)]) for each in PRECISIONS)] for x in names]
        return _table(("Solver", *PRECISIONS), rows)

    def _times(self) -> str:
        def cells(found: Found | None) -> list[str]:
            if found is None or "fault" in found:
                return ["not run" if found is None else "**failed**", "", ""]
            price = f"{found['price']:.4f} \u00b1 {found['error']:.4f}"
            return [price, digits(found["first"]), digits(found["warm"])]

        rows = [
            [_contract(job), f"{job.rtol:g}", job.platform.upper(), *cells(found)]
            for job, found in self.timings.items()
        ]
        return _table(("Contract", "`rtol`", "On", "95% interval", "First, s", "Warm, s"), rows)


def _contract(job: Timing) -> str:
    return job.case + ", European" * job.european


def _label(job: Check | Timing) -> str:
    if isinstance(job, Check):
        return f"{job.name} in {job.precision}"
    return f"{_contract(job)} on the {job.platform.upper()}"


def _table(columns: tuple[str, ...], rows: list[list[str]]) -> str:
    return "\n".join([header(columns), *(f"| {' | '.join(row)} |" for row in rows)])
