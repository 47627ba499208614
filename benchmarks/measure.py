"""Time contenders and print the results as Markdown tables.

The contenders take turns, so that a noisy machine slows them all alike.
"""

import statistics
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

ROUNDS = 5

# Not taken from tests.support.site, which imports private modules that older releases lack.
BULKFIT = str(Path(sys.executable).with_name("bulkfit"))


def time_in_turn(
    contenders: Mapping[str, Callable[[], object]], rounds: int = ROUNDS
) -> tuple[dict, dict]:
    """Run each contender once a round, after one round to warm up.

    Return two dicts by contender: its seconds in each round, and its last result.
    """
    seconds, results = {name: [] for name in contenders}, {}
    for _ in range(rounds + 1):
        for name, contender in contenders.items():
            results.pop(name, None)
            started = time.perf_counter()
            results[name] = contender()
            seconds[name].append(time.perf_counter() - started)
    return {name: times[1:] for name, times in seconds.items()}, results


def format_spread(values: Sequence[float]) -> str:
    """Format the median, followed by the least and the greatest value in brackets."""
    return f"{statistics.median(values):.3g} ({min(values):.3g}–{max(values):.3g})"


def format_ratio(numerators: Sequence[float], denominators: Sequence[float]) -> str:
    """Format the median and range of the ratios of two series of measurements, round by round."""
    return format_spread([a / b for a, b in zip(numerators, denominators, strict=True)])


def print_heading(*names: str) -> None:
    """Start a Markdown table with these column names."""
    print()
    print_row(*names)
    print("|" + "---|" * len(names))


def print_row(*cells: object) -> None:
    """Print one row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_comparison_heading() -> None:
    """Start a table for the rows of `print_comparison`."""
    print_heading("Workload", "Ours: s", "digits", "Peer", "s", "digits", "Its time over ours")


def print_comparison(workload: str, ours: str, peer: str, seconds: dict, digits: dict) -> None:
    """Print the time and correct digits of two contenders. `digits` may be empty."""
    our_cells, peer_cells = (
        (f"{statistics.median(seconds[name]):.3g}", f"{digits[name]:.1f}" if digits else "")
        for name in (ours, peer)
    )
    print_row(workload, *our_cells, peer, *peer_cells, format_ratio(seconds[peer], seconds[ours]))
