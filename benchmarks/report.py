"""Markdown tables of closed-loop results."""

import platform
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from benchmarks.cases import Case
from benchmarks.timing import Result

MICROSECONDS = 1e6


@dataclass(frozen=True, eq=False)
class Comparison:
    """All solvers on the first `steps` steps of a case: those that have a solution."""

    case: Case
    steps: int
    active: float  # the share of the steps whose plan is at a limit
    ours: Result
    with_plan: Result  # our step, and then `solution_.x`
    peers: Sequence[Result]

    @property
    def best_peer(self) -> Result:
        """The fastest peer that failed no step, if there is one. Inaccuracy does not count against a peer."""
        return min(self.peers, key=lambda peer: (peer.failures > 0, self.ratio(peer)))

    def ratio(self, result: Result, ours: Result | None = None) -> float:
        """Return the mean time of `result` over ours, on the steps that both reached."""
        ours = ours or self.ours
        shared = min(len(result.seconds), len(ours.seconds))
        return float(result.seconds[:shared].sum() / ours.seconds[:shared].sum())


def environment(peer_versions: Mapping[str, str], threads: int = 1) -> str:
    versions = {"Python": platform.python_version()}
    versions |= {package: _version(package) for package in ("mpcsolve", "numpy", "numba", "clarabel")}
    listed = "; ".join(f"{name} {version}" for name, version in (versions | dict(peer_versions)).items())
    return f"{_processor()}, {threads} thread{'s' * (threads > 1)}. {listed}.\n"


def case_tables(comparisons: Iterable[Comparison]) -> Iterator[str]:
    """Yield the lines of one table per case, each as soon as it is measured, and then a summary."""
    titles = ["case", "steps at a limit", "mpcsolve µs", "whole plan µs", "best peer", "its µs"]
    summary = header([*titles, "best peer / mpcsolve", "best peer / whole plan"])
    for comparison in comparisons:
        case, best = comparison.case, comparison.best_peer
        sizes = f"{case.n_states} states, {case.n_inputs} inputs, horizon {case.horizon}, {_steps(comparison)} steps"
        yield f"### {case.name}: {sizes}\n"
        yield from header(["solver", "mean µs", "worst µs", "largest error", "failures", "mean / ours", "remarks"])
        for result in (comparison.ours, comparison.with_plan, *comparison.peers):
            times = [f"{seconds * MICROSECONDS:.1f}" for seconds in (result.mean, result.seconds.max())]
            quality = [f"{result.error:.0e}", str(result.failures)]
            yield row([result.label, *times, *quality, f"{comparison.ratio(result):.2f}", _remarks(result)])
        yield f"\nBest peer ({best.label}) / mpcsolve: **{comparison.ratio(best):.2f}**\n"
        ours = comparison.ours, comparison.with_plan
        means = [*map(mean_with_remarks, ours), best.label, mean_with_remarks(best)]
        ratios = [f"**{comparison.ratio(best, each):.2f}**" for each in ours]
        summary.append(row([case.name, f"{comparison.active:.0%}", *means, *ratios]))
    yield from summary


def collection_table(comparisons: Iterable[Comparison]) -> Iterator[str]:
    """Yield the lines of one table of mean microseconds with a row per case, then the summary."""
    ratios, flawed = {}, []
    for comparison in comparisons:
        name, ours, best = comparison.case.name, comparison.ours, comparison.best_peer
        results = (ours, comparison.with_plan, *comparison.peers)
        if not ratios:
            times = [f"{result.label} µs" for result in results]
            yield from header(["problem", "steps", *times, "our error", "best peer", "best peer / ours"])
        ratios[name] = comparison.ratio(best)
        if _remarks(ours):
            flawed.append(f"{name} ({_remarks(ours)})")
        times = [mean_with_remarks(result) for result in results]
        yield row([name, _steps(comparison), *times, f"{ours.error:.0e}", best.label, f"{ratios[name]:.2f}"])

    lowest = min(ratios, key=ratios.__getitem__)
    yield (
        f"\nBest peer / mpcsolve over {len(ratios)} problems: geometric mean "
        f"**{statistics.geometric_mean(ratios.values()):.2f}**, minimum **{ratios[lowest]:.2f}** ({lowest})."
    )
    yield f"Problems that mpcsolve did not solve accurately and in full: {', '.join(flawed) or 'none'}."


def plot(comparisons: Sequence[Comparison], path: str) -> None:
    """A row for each case. Of two variants of a peer, the one with the shorter mean is drawn."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.6, 0.36 * len(comparisons) + 1.2), layout="constrained")
    axes, handles = figure.subplots(1, 2, sharey=True, sharex=True), {}
    styles = iter(zip("osD^vP", ["#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#555555"], strict=True))
    looks: dict[str, tuple[str, str]] = {}
    for line, comparison in enumerate(comparisons):
        fastest: dict[str, Result] = {}
        for result in (comparison.ours, *comparison.peers):
            name = result.label.replace(",", " ").split()[0]
            fastest[name] = min(fastest.get(name, result), result, key=lambda each: each.mean)
        for name, result in fastest.items():
            marker, colour = looks[name] = looks.get(name) or next(styles)
            for ax, seconds in zip(axes, (result.mean, result.seconds.max()), strict=True):
                (handles[name],) = ax.plot(seconds * MICROSECONDS, line, marker, color=colour)
    for ax, title in zip(axes, ("mean step [µs]", "worst step [µs]"), strict=True):
        ax.set(xscale="log", xlabel=title, ylim=(len(comparisons) - 0.5, -0.5))
        ax.grid(color="0.92")
    axes[0].set_yticks(range(len(comparisons)), [each.case.name for each in comparisons])
    figure.legend(handles.values(), handles.keys(), loc="outside upper center", ncols=len(handles), frameon=False)
    figure.savefig(path, dpi=150)


def _remarks(result: Result) -> str:
    remarks = []
    if result.failures:
        remarks.append(f"{result.failures} failed")
    if not result.accurate and result.failures < len(result.seconds):
        remarks.append("inaccurate")
    if not result.complete:
        remarks.append(f"first {len(result.seconds)} steps only")
    return ", ".join(remarks)


def mean_with_remarks(result: Result) -> str:
    remarks = _remarks(result)
    return f"{result.mean * MICROSECONDS:.1f}" + (f" ({remarks})" if remarks else "")


def _steps(comparison: Comparison) -> str:
    planned = comparison.case.steps
    return str(planned) if comparison.steps == planned else f"{comparison.steps} of {planned}"


def header(titles: Sequence[str]) -> list[str]:
    return [row(titles), row(["---"] * len(titles))]


def row(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(models, platform.processor() or platform.machine())
