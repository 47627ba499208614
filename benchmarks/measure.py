"""Time contenders in turn, so that a noisy machine slows them all alike."""

import statistics
import time
from collections.abc import Callable, Mapping, Sequence

ROUNDS = 5


def in_turn(
    contenders: Mapping[str, Callable[[], object]], rounds: int = ROUNDS
) -> tuple[dict, dict]:
    """Return each one's seconds by round, after a round to warm up, and its last result."""
    seconds, results = {name: [] for name in contenders}, {}
    for _ in range(rounds + 1):
        for name, contender in contenders.items():
            results.pop(name, None)
            started = time.perf_counter()
            results[name] = contender()
            seconds[name].append(time.perf_counter() - started)
    return {name: times[1:] for name, times in seconds.items()}, results


def spread(values: Sequence[float]) -> str:
    """The median, then the least and the greatest."""
    return f"{statistics.median(values):.3g} ({min(values):.3g}–{max(values):.3g})"


def ratio(above: Sequence[float], below: Sequence[float]) -> str:
    return spread([a / b for a, b in zip(above, below, strict=True)])


def heading(*names: str) -> None:
    print()
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def duel_heading() -> None:
    heading("Workload", "Ours: s", "digits", "Peer", "s", "digits", "Its time over ours")


def duel(workload: str, ours: str, peer: str, seconds: dict, digits: dict) -> None:
    own, other = (
        (f"{statistics.median(seconds[n]):.3g}", f"{digits[n]:.1f}" if digits else "")
        for n in (ours, peer)
    )
    row(workload, *own, peer, *other, ratio(seconds[peer], seconds[ours]))
