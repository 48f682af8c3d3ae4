"""The adaptive loop on random transmons, spins, NV centres and ions, with slow noise and uneven drives.

Run `python benchmarks/qubits.py`. It prints a table of docs/accuracy.md.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from qubit_families import FAMILIES, Qubit, draw

from ccqns_lab import AnalysisOptions, Measurements, PulseSequence, Result, analyze
from ccqns_lab.control.requests import required_settings
from ccqns_lab.design.holdouts import holdout_sequences
from ccqns_sim import Device, simulate


@dataclass(frozen=True)
class Outcome:
    """`covered` and `error` are over the resolved points, and NaN if there are none."""

    status: str
    resolved: float
    covered: float
    error: float
    lines: int
    found: int
    false_lines: int
    seconds: float


def adaptive_loop(qubit: Qubit, seed: int) -> Result:
    """With the hold-outs and the settings that `ccqns run` measures."""
    random, limits = np.random.default_rng([seed, 1]), qubit.limits

    def played(train: PulseSequence) -> PulseSequence:
        gain = 1 + qubit.unevenness * random.uniform(-1, 1)
        return replace(train, pulses=tuple(replace(each, area=gain * each.area) for each in train.pulses))

    def measure(trains: list[PulseSequence], shots: int) -> Measurements:
        wanted = {each.name: required_settings("psd", each) for each in trains}
        trains, seed = [played(each) for each in trains], int(random.integers(2**31))
        rows = simulate(trains, qubit.device, shots=shots, seed=seed, reference=True).rows
        along = required_settings("psd", None)
        return Measurements(
            row for row in rows if (row.prepare, row.measure) in wanted.get(row.sequence, along)
        )

    sequences = qubit.sequences + holdout_sequences(qubit.sequences, limits)
    counts = measure(sequences, qubit.shots)
    while (result := analyze(sequences, counts, AnalysisOptions(limits=limits))).requests:
        for request in result.requests:
            sequences.append(request.sequence)
            counts += measure([request.sequence], request.shots)
    return result


def judge(result: Result, device: Device, duration: float, seconds: float) -> Outcome:
    """A line is true if it is within its own width, or the trains' resolution, of one of the device's."""
    spectrum = result.spectrum()
    omega, value, stderr = (
        each[spectrum.resolved] for each in (spectrum.omega, spectrum.value, spectrum.stderr)
    )
    truth = device.spectrum(omega).real
    keys = ("center_hz", "frequency_hz")
    centers = [getattr(each, key) for each in device.noise for key in keys if hasattr(each, key)]
    near = np.array(
        [
            [
                abs(line.center.value - 2 * np.pi * each) < max(line.fwhm.value, 2 * np.pi / duration)
                for each in centers
            ]
            for line in result.lines
        ],
        dtype=bool,
    ).reshape(len(result.lines), len(centers))
    return Outcome(
        status=result.status,
        resolved=float(spectrum.resolved.mean()),
        covered=float(np.mean(np.abs(value - truth) < 1.96 * stderr)) if omega.size else np.nan,
        error=float(np.median(np.abs(value / truth - 1))) if omega.size else np.nan,
        lines=len(centers),
        found=int(near.any(axis=0).sum()),
        false_lines=int((~near.any(axis=1)).sum()),
        seconds=seconds,
    )


def trial(name: str, seed: int) -> Outcome:
    qubit, start = draw(name, seed), time.process_time()
    # At a million shots the simulator says that its own error is no longer far below theirs.
    warnings.simplefilter("ignore")
    result = adaptive_loop(qubit, seed)
    return judge(result, qubit.device, qubit.sequences[0].duration, time.process_time() - start)


def row(name: str, outcomes: list[Outcome]) -> list[object]:
    statuses = [each.status for each in outcomes]
    return [
        name,
        len(outcomes),
        f"{np.nanmean([each.covered for each in outcomes]):.0%}",
        sum(each.status == "converged" and each.covered < 0.5 for each in outcomes),
        statuses.count("inconsistent"),
        statuses.count("budget_spent"),
        sum(each.false_lines > 0 for each in outcomes),
        f"{sum(each.found for each in outcomes)} of {sum(each.lines for each in outcomes)}",
        f"{np.median([each.resolved for each in outcomes]):.0%}",
        f"{np.nanmedian([each.error for each in outcomes]):.0%}",
        f"{np.median([each.seconds for each in outcomes]):.0f}",
    ]


TITLES = (
    "Family",
    "Qubits",
    "95% intervals that hold",
    "`converged`, with under half holding",
    "`inconsistent`",
    "`budget_spent`",
    "With a false line",
    "Lines found",
    "Points resolved",
    "Their median error",
    "CPU time (s)",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qubits", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--each", action="store_true", help="Also print every qubit's outcome.")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.qubits)
    names = [list(FAMILIES)[seed % len(FAMILIES)] for seed in seeds]
    outcomes: dict[str, list[Outcome]] = {name: [] for name in names}
    with ProcessPoolExecutor() as pool:
        for name, seed, outcome in zip(names, seeds, pool.map(trial, names, seeds), strict=True):
            outcomes[name].append(outcome)
            if arguments.each:
                print(name, seed, outcome, flush=True)
    outcomes["All"] = [each for family in outcomes.values() for each in family]
    for cells in (TITLES, ["---"] * len(TITLES), *(row(*each) for each in outcomes.items())):
        print("| " + " | ".join(map(str, cells)) + " |")


if __name__ == "__main__":
    main()
