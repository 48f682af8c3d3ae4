"""Every target on random qubits: errors, intervals, lines, verdicts, time and memory.

Run `python benchmarks/scorecard.py`. It draws fresh seeds, and prints the table of docs/accuracy.md. To
compare two versions, give both the same `--first-seed`. A case that crashes or hangs counts as failed.
"""

import argparse
import multiprocessing
import resource
import secrets
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from scorecard_cases import ROWS, Score

import ccqns_lab

CASE_LIMIT = 300.0
"""In seconds, for a whole adaptive run with its simulation."""


@dataclass
class Outcome:
    """A failed case has no score. `decisions` are the analyses that asked for more, in seconds."""

    score: Score | None = None
    failure: str = ""
    analyses: list[float] = field(default_factory=list)
    decisions: list[float] = field(default_factory=list)
    memory: float = 0.0


def time_calls(function: Callable[..., Any], outcome: Outcome) -> None:
    """Have every module that uses this public function call it under a stopwatch."""

    def timed(*arguments: Any, **options: Any) -> Any:
        start, result = time.perf_counter(), function(*arguments, **options)
        outcome.analyses.append(seconds := time.perf_counter() - start)
        if getattr(result, "requests", ()):
            outcome.decisions.append(seconds)
        return result

    for module in list(sys.modules.values()):
        if getattr(module, "__dict__", {}).get(function.__name__) is function:
            setattr(module, function.__name__, timed)


def run_case(name: str, seed: int, pipe: Connection) -> None:
    outcome = Outcome()
    # At a million shots the simulator says that its own error is no longer far below theirs.
    warnings.simplefilter("ignore")
    for function in (ccqns_lab.analyze, ccqns_lab.analyze_decay):
        time_calls(function, outcome)
    try:
        outcome.score = ROWS[name].trial(seed)
    except Exception:
        outcome.failure = traceback.format_exc()
    outcome.memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    pipe.send(outcome)


def isolated(name: str, seed: int) -> Outcome:
    """In a process of its own, so that it can be stopped and its peak memory read."""
    context = multiprocessing.get_context("forkserver")
    receiving, sending = context.Pipe(duplex=False)
    process = context.Process(target=run_case, args=(name, seed, sending))
    process.start()
    sending.close()
    try:
        if receiving.poll(CASE_LIMIT):
            return receiving.recv()
        return Outcome(failure=f"It did not end in {CASE_LIMIT:g} s.")
    except EOFError:
        return Outcome(failure="Its process died.")
    finally:
        process.kill()
        process.join()


def cells(outcomes: list[Outcome]) -> dict[str, object]:
    scores = [outcome.score for outcome in outcomes if outcome.score]
    errors = [score.error for score in scores if np.isfinite(score.error)]
    coverages = [score.covered for score in scores if np.isfinite(score.covered)]
    decisions = [seconds for outcome in outcomes for seconds in outcome.decisions]
    analyses = [seconds for outcome in outcomes for seconds in outcome.analyses]
    return {
        "Cases": len(outcomes),
        "Failed": len(outcomes) - len(scores),
        "Error: median / worst": f"{np.median(errors):.1%} / {max(errors):.1%}" if errors else "–",
        "95% intervals that hold": f"{np.mean(coverages):.0%}" if coverages else "–",
        "False lines": sum(score.false_lines for score in scores),
        "Missed lines": sum(score.missed_lines for score in scores),
        "Wrong `converged`": sum(score.status == "converged" and score.is_wrong for score in scores),
        "False `inconsistent`": sum(score.status == "inconsistent" for score in scores),
        "Decision (s): median / worst": f"{np.median(decisions):.1f} / {max(decisions):.1f}"
        if decisions
        else "–",
        "Longest analysis (s)": f"{max(analyses, default=0):.1f}",
        "Peak memory (GB)": f"{max(outcome.memory for outcome in outcomes) / 1e9:.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=ROWS, help=f"Any of {', '.join(ROWS)}.")
    parser.add_argument("--first-seed", type=int, default=10_000 + secrets.randbelow(10**6))
    parser.add_argument("--cases", type=int, help="For each row, in place of its own number.")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--each", action="store_true", help="Also print every case's outcome.")
    given, start = parser.parse_args(), time.perf_counter()
    multiprocessing.set_forkserver_preload(["__main__", "scorecard_cases", "ccqns_lab.targets.analyze"])
    cases = [
        (name, given.first_seed + k) for name in given.rows for k in range(given.cases or ROWS[name].cases)
    ]
    outcomes: dict[str, list[Outcome]] = {name: [] for name in given.rows}
    with ThreadPoolExecutor(given.workers) as pool:
        for (name, seed), outcome in zip(cases, pool.map(isolated, *zip(*cases, strict=True)), strict=True):
            outcomes[name].append(outcome)
            if given.each or outcome.failure:
                seconds = np.round(outcome.analyses, 1).tolist()
                print(name, seed, outcome.failure or outcome.score, seconds, file=sys.stderr, flush=True)
    table = [{"Data": ROWS[name].title} | cells(own) for name, own in outcomes.items()]
    for row in (table[0].keys(), ["---"] * len(table[0]), *(row.values() for row in table)):
        print("| " + " | ".join(map(str, row)) + " |")
    print(f"\nSeeds from {given.first_seed}, in {(time.perf_counter() - start) / 60:.1f} minutes.")
    sys.exit(any(row["Failed"] for row in table))


if __name__ == "__main__":
    main()
