"""`auto` on random transmons, spins, NV centres and ions, beside a fixed ladder of CPMG decays.

Run `python benchmarks/auto.py`. It needs the `bench` extra, and prints the tables of docs/auto.md.
"""

import argparse
import io
import sys
import time
import warnings
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import partial

import numpy as np
from auto_ladder import ladder_errors
from auto_qubits import Score, draw, score
from qubit_families import FAMILIES

from ccqns_experiments import AutoExperiment, run_adaptive
from ccqns_lab.core.parallel import connect, ordered_map
from ccqns_sim import SimulatedBackend

LADDER_FACTOR = 5


@dataclass(frozen=True)
class Outcome:
    """`ladder` holds the errors of the fixed ladder by the first harmonic and by `fwdd`, if it was run."""

    family: str
    seed: int
    score: Score
    ladder: tuple[float, ...]
    seconds: float


def trial(shots: int, with_ladder: bool, seed: int) -> Outcome:
    name, start = list(FAMILIES)[seed % len(FAMILIES)], time.perf_counter()
    device, scale = draw(name, seed), FAMILIES[name].cycle
    total = round(shots / (1 - device.read_1_given_0 - device.read_0_given_1) ** 2)
    experiment = AutoExperiment([0])
    experiment.analysis.set_options(total_shots=total, plot=False)
    result = experiment.analysis.result(run_adaptive(experiment, SimulatedBackend(device, seed=seed)))
    seconds = time.perf_counter() - start
    ladder = ladder_errors(device, scale, LADDER_FACTOR * total, seed) if with_ladder else ()
    return Outcome(name, seed, score(result, device, scale), ladder, seconds)


def row(name: str, outcomes: list[Outcome]) -> list[object]:
    scores = [each.score for each in outcomes]
    errors, times = [each.error for each in scores], np.abs([time for each in scores for time in each.times])
    return [
        name,
        f"{sum(each.status == 'converged' for each in scores)} of {len(scores)}",
        *(f"{each:.1%}" for each in np.nanquantile(errors, [0.5, 0.9, 1])),
        f"{np.nanmean([each.covered for each in scores]):.0%}",
        f"{times.max():.1%}",
        f"{sum(each.found for each in scores)} of {sum(each.due for each in scores)}",
        sum(each.false_lines > 0 for each in scores),
    ]


def print_tables(outcomes: list[Outcome]) -> None:
    families = {name: [each for each in outcomes if each.family == name] for name in FAMILIES}
    families = {name: own for name, own in families.items() if own} | {"All": outcomes}
    print(
        "| Family | `converged` | Error: median | 9 of 10 | Worst | 95% intervals that hold "
        f"| Worst of T1, T2*, T2 | Lines found | Runs with a false line |\n{'|---' * 9}|"
    )
    for each in families.items():
        print("| " + " | ".join(map(str, row(*each))) + " |")
    if outcomes[0].ladder:
        print(f"\n| Family | `auto` | Ladder, first harmonic | Ladder, `fwdd` |\n{'|---' * 4}|")
        for name, own in families.items():
            medians = np.nanmedian([(each.score.error, *each.ladder) for each in own], axis=0)
            print(f"| {name} | " + " | ".join(f"{each:.1%}" for each in medians) + " |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qubits", type=int, default=40)
    parser.add_argument("--shots", type=int, nargs="+", default=[10**6, 10**5])
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--scheduler", help="A Dask scheduler's address. Threads are the default.")
    parser.add_argument("--each", action="store_true", help="Also print every qubit's outcome.")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.qubits)
    warnings.simplefilter("ignore")
    with connect(arguments.scheduler) as client:
        for shots in arguments.shots:
            # fwdd prints as it fits, from any thread.
            with redirect_stdout(io.StringIO()):
                outcomes = []
                for outcome in ordered_map(partial(trial, shots, shots < 10**6), seeds, client=client):
                    outcomes.append(outcome)
                    if arguments.each:
                        print(outcome, file=sys.stderr, flush=True)
            print(f"\n{shots:,} shots, over the squared contrast\n")
            print_tables(outcomes)


if __name__ == "__main__":
    main()
