"""Count where the faults struck and which tasks were rescued, and say what falls short."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.support.site import Victim

# `tests/support/saboteur/sitecustomize.py` says what these mean.
KINDS = ("divide", "scan", "plan", "merge", "fit")
POINTS = ("work", "write", "finish", "commit", "done")


class Target(NamedTuple):
    """A point in a kind of step."""

    kind: str
    point: str


TARGETS = [Target(kind, point) for kind in KINDS for point in POINTS]


@dataclass
class Strike:
    """One fault, and what became of the attempt that it was aimed at."""

    fault: str
    target: Target
    victim: Victim
    is_repeated: bool = False  # a later attempt finished the task
    is_rescued: bool = False  # that was after its lease ran out; true once at most for a task


def record_outcomes(strikes, history):
    """Update the strikes of one cluster with what its history shows so far."""
    repeated, rescued_tasks = history.list_repeated_attempts(), set()
    for strike in strikes:
        task_id, attempt = strike.victim.task_id, strike.victim.attempt
        strike.is_repeated = (task_id, attempt) in repeated
        strike.is_rescued = bool(repeated.get((task_id, attempt))) and task_id not in rescued_tasks
        if strike.is_rescued:
            rescued_tasks.add(task_id)


@dataclass
class Tally:
    """The strikes of a whole soak."""

    strikes: list[Strike] = field(default_factory=list)

    def count_rescued(self):
        """Count the rescued tasks."""
        return sum(strike.is_rescued for strike in self.strikes)

    def list_missed_targets(self):
        """Return the targets without a rescue. At `done` there can be none, so a strike will do."""
        met = {
            strike.target
            for strike in self.strikes
            if strike.is_rescued or strike.target.point == "done"
        }
        return [target for target in TARGETS if target not in met]

    def list_unused(self, faults):
        """Return those of some faults that have not struck yet."""
        used = {strike.fault for strike in self.strikes}
        return [fault for fault in faults if fault not in used]

    def list_shortfalls(self, rescues, faults):
        """Say in which ways the soak has proved too little."""
        shortfalls = [f"{fault} never struck" for fault in self.list_unused(faults)]
        for kind, point in self.list_missed_targets():
            shortfalls.append(
                f"no {kind} was {'struck' if point == 'done' else 'rescued'} at {point}"
            )
        if self.count_rescued() < rescues:
            shortfalls.append(f"only {self.count_rescued()} of {rescues} tasks were rescued")
        return shortfalls

    def print_tables(self):
        """Print the counts by target, and by fault."""
        struck = Counter(strike.target for strike in self.strikes)
        rescued = Counter(strike.target for strike in self.strikes if strike.is_rescued)
        print(f"\n{'rescued/struck':<18}" + "".join(f"{point:>9}" for point in POINTS))
        for kind in KINDS:
            cells = [f"{rescued[kind, point]}/{struck[kind, point]}" for point in POINTS]
            print(f"{kind:<18}" + "".join(f"{cell:>9}" for cell in cells))
        print(f"\n{'fault':<18}{'struck':>9}{'run again':>11}{'rescued':>9}")
        for fault in sorted({strike.fault for strike in self.strikes}):
            strikes = [strike for strike in self.strikes if strike.fault == fault]
            repeats = sum(strike.is_repeated for strike in strikes)
            rescues = sum(strike.is_rescued for strike in strikes)
            print(f"{fault:<18}{len(strikes):>9}{repeats:>11}{rescues:>9}")
        print()
