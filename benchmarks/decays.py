"""How often `analyze_decay` is confidently wrong, over random decay sets of every kind.

Run `python benchmarks/decays.py`. It prints the table of docs/accuracy.md.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
from decay_sets import KINDS, decay_set

from ccqns_lab import analyze_decay

FAR = 4.0


@dataclass(frozen=True)
class Outcome:
    """`pulls` are errors in standard errors, by quantity. A false line has an infinite one."""

    seed: int
    kind: str
    style: str
    status: str
    pulls: dict[str, float]
    errors: list[float]
    truth_listed: bool
    missed: bool
    seconds: float

    @property
    def wrong(self) -> bool:
        return self.status == "converged" and any(abs(each) > FAR for each in self.pulls.values())


def trial(seed: int) -> Outcome:
    made, start = decay_set(seed), time.process_time()
    result = analyze_decay(made.points, t1=made.t1)
    seconds = time.process_time() - start
    times = {key: (each, made.times[key]) for key, each in result.estimates.items() if key in made.times}
    times |= {f"t2_cpmg{count}": (result.model.t2(count), true) for count, true in made.t2_by_pulses.items()}
    times = {key: pair for key, pair in times.items() if pair[0].stderr}
    pulls = {key: (found.value - true) / found.stderr for key, (found, true) in times.items()}
    listed = False
    if made.line and result.lines:
        strongest, true = result.lines[0], made.line.center
        pulls["line"] = (strongest.center.value - true) / strongest.center.stderr
        listed = any(abs(each / true - 1) < 0.02 for each in (strongest.center.value, *strongest.aliases))
    elif result.lines:
        pulls["line"] = np.inf
    errors = [abs(found.value / true - 1) for found, true in times.values()]
    return Outcome(
        seed,
        made.kind,
        made.style,
        result.status,
        pulls,
        errors,
        listed,
        bool(made.line and not result.lines),
        seconds,
    )


def row(name: str, outcomes: list[Outcome]) -> str:
    statuses = [each.status for each in outcomes]
    pulls = np.array(
        [pull for each in outcomes if each.status == "converged" for pull in each.pulls.values()]
    )
    errors = [error for each in outcomes for error in each.errors]
    listed = [each.truth_listed for each in outcomes if each.status == "needs_more"]
    cells = [
        name,
        len(outcomes),
        sum(each.wrong for each in outcomes),
        sum(each.missed for each in outcomes),
        statuses.count("inconsistent"),
        f"{len(listed)} ({sum(listed)})",
        f"{np.mean(np.abs(pulls) < 1.96):.0%}" if pulls.size else "–",
        f"{np.median(errors):.1%}" if errors else "–",
        f"{np.median([each.seconds for each in outcomes]):.1f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--step", type=int, default=1, help="The number of kinds picks one of them.")
    given = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        outcomes = list(
            pool.map(trial, range(given.first_seed, given.first_seed + given.sets * given.step, given.step))
        )
    print(
        "| Kind | Sets | `converged` and 4σ off | Line not found | `inconsistent` "
        "| `needs_more` (truth listed) | 95% intervals that hold "
        "| Median error of the times | CPU time (s) |\n|---" + "|---" * 8 + "|"
    )
    for kind in (kind for kind in KINDS if any(each.kind == kind for each in outcomes)):
        print(row(kind, [each for each in outcomes if each.kind == kind]))
    print(row("All", outcomes), end="\n\n")
    for each in outcomes:
        if each.wrong or each.missed or not (each.status == "converged" or each.truth_listed):
            pulls = ", ".join(f"{key} {pull:+.1f}σ" for key, pull in each.pulls.items())
            print(
                f"Seed {each.seed}, {each.kind}, {each.style}: {each.status}; {pulls}; {each.seconds:.0f} s"
            )


if __name__ == "__main__":
    main()
