"""The results, as the Markdown tables of docs/performance.md."""

from collections.abc import Iterator
from statistics import median

from benchmarks.gate.load import Run
from benchmarks.gate.trials import Comparison, Trial

Runs = dict[Trial, list[Run]]


def _row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def _head(*names: str) -> str:
    return f"\n{_row(*names)}\n|{'---|' * len(names)}"


def _middle(runs: list[Run], figure: str) -> float:
    return float(median(getattr(run, figure) for run in runs))


def _ratio(value: float) -> str:
    return f"{value:.0%}" if value < 3 else f"{value:.3g}\N{MULTIPLICATION SIGN}"


def ratios(comparisons: list[Comparison], runs: Runs) -> Iterator[str]:
    yield _head("", "Measured", "Range", "By CPU time")
    for each in comparisons:
        # Within a round, so that a machine which slows down does so for both.
        pairs = list(zip(runs[each.ours], runs[each.theirs], strict=True))
        rounds = [getattr(a, each.figure) / getattr(b, each.figure) for a, b in pairs]
        spread = f"{_ratio(min(rounds))} to {_ratio(max(rounds))}"
        by_cpu = _ratio(median(b.cpu / a.cpu for a, b in pairs)) if each.figure == "rate" else ""
        yield _row(each.title, _ratio(median(rounds)), spread, by_cpu)


def rates(runs: Runs) -> Iterator[str]:
    yield _head("", "Calls/s", "p50", "p99", "Server CPU", "Redis CPU", "Upstream CPU")
    for trial, rounds in runs.items():
        yield _row(
            trial.title,
            f"{_middle(rounds, 'rate'):,.0f}",
            *(f"{_middle(rounds, figure) / 1000:.2f} ms" for figure in ("p50", "p99")),
            *(f"{_middle(rounds, cpu):.1f} µs" for cpu in ("cpu", "redis_cpu", "upstream_cpu")),
        )
