"""Accuracy of the adaptive loop over random environments, for the continuous estimator and the comb.

Run `python benchmarks/accuracy.py`. It prints the table of docs/accuracy.md.
"""

import argparse
from dataclasses import dataclass
from functools import partial

import numpy as np

from ccqns_lab import (
    AnalysisOptions,
    DriveLimits,
    Measurements,
    Pulse,
    PulseSequence,
    Result,
    analyze,
    paper_sequences,
)
from ccqns_lab.core.parallel import connect, ordered_map
from ccqns_lab.design.holdouts import holdout_sequences
from ccqns_sim import Device, simulate

HARMONIC_HZ = 1 / 960e-9
OMEGA_H = 2 * np.pi * HARMONIC_HZ
HARMONICS = OMEGA_H * np.arange(8)
SHOTS = 10_000
READOUT_ERRORS = {"read_1_given_0": 0.03, "read_0_given_1": 0.08}


@dataclass(frozen=True)
class Case:
    method: str = "continuous"
    readout_errors: bool = False
    holdouts: bool = False


COLUMNS = {
    "Continuous": Case(),
    "With readout errors": Case(readout_errors=True),
    "With hold-outs, as in `run`": Case(holdouts=True),
    "Comb": Case(method="comb"),
}


@dataclass(frozen=True)
class Outcome:
    status: str
    error: float
    error_above_zero: float
    covered: list[bool]
    true_lines: int
    good_lines: int
    false_line: bool
    extra: int
    stopped: bool
    prediction: float


def environment(random: np.random.Generator, lines: int) -> list[dict]:
    """Lorentzian, white and softened 1/f parts, and lines at least half a harmonic apart."""
    lorentzian, white, pink = random.uniform(5e4, 1.5e5) * random.dirichlet([2, 1, 1])
    hertz = np.append(0, np.geomspace(0.01, 60, 300)) * HARMONIC_HZ
    softened = pink / np.hypot(1, hertz / (random.uniform(0.3, 1.0) * HARMONIC_HZ))
    noise = [
        {"kind": "lorentzian", "level_per_s": lorentzian, "cutoff_hz": random.uniform(1, 4) * HARMONIC_HZ},
        {"kind": "white", "level_per_s": white},
        {"kind": "tabulated", "frequency_hz": hertz.tolist(), "level_per_s": softened.tolist()},
    ]
    while np.ptp(centers := random.uniform(1, 7, 2)) < 0.5:
        pass
    return noise + [
        {
            "kind": "gaussian_line",
            "center_hz": center * HARMONIC_HZ,
            "fwhm_hz": random.uniform(0.1, 0.3) * HARMONIC_HZ,
            "height_per_s": random.uniform(5e4, 1.5e5),
        }
        for center in centers[:lines]
    ]


def unseen_sequences(random: np.random.Generator) -> list[PulseSequence]:
    """Pulses of any area and phase, played once."""
    return [
        PulseSequence(
            f"unseen{count}",
            6e-6,
            1,
            tuple(
                Pulse(start, random.uniform(0.3, 1) * np.pi, 40e-9, random.choice([0, 0, 0.5]) * np.pi)
                for start in random.uniform(0, 5.9e-6, count)
            ),
        )
        for count in (6, 25, 60)
    ]


def adaptive_loop(device: Device, case: Case, random: np.random.Generator) -> tuple[Result, int]:
    def measure(sequences: list[PulseSequence], shots: int, *, reference: bool = False) -> Measurements:
        return simulate(sequences, device, shots=shots, seed=int(random.integers(2**31)), reference=reference)

    sequences = paper_sequences()
    sequences += holdout_sequences(sequences, DriveLimits()) if case.holdouts else []
    first_round = len(sequences)
    counts = measure(sequences, SHOTS, reference=True)
    while (result := analyze(sequences, counts, AnalysisOptions(method=case.method))).requests:
        for request in result.requests:
            sequences.append(request.sequence)
            counts += measure([request.sequence], request.shots)
    return result, len(sequences) - first_round


def is_found(line: dict, result: Result) -> bool:
    center, fwhm = 2 * np.pi * line["center_hz"], 2 * np.pi * line["fwhm_hz"]
    weight = line["height_per_s"] * fwhm * np.sqrt(np.pi / np.log(16))
    return any(
        abs(found.center.value - center) < 0.03 * OMEGA_H
        and abs(found.fwhm.value / fwhm - 1) < 0.2
        and abs(found.weight.value / weight - 1) < 0.1
        for found in result.lines
    )


def trial(case: Case, seed: int) -> Outcome:
    noise = environment(np.random.default_rng(seed), seed % 3)
    random = np.random.default_rng([seed, case.readout_errors, case.holdouts])
    device = Device(noise=noise, **READOUT_ERRORS if case.readout_errors else {})
    result, extra = adaptive_loop(device, case, random)
    spectrum = result.spectrum("re_s_plus", case.method)
    nearest = np.abs(spectrum.omega - HARMONICS[:, None]).argmin(axis=1)
    truth = device.spectrum(HARMONICS).real
    missed = spectrum.value[nearest] - truth
    prediction = np.nan
    if case.method == "continuous" and not case.readout_errors:
        unseen = unseen_sequences(random)
        exact, predicted = (
            simulate(unseen, device, shots=0, traces=4096, seed=seed),
            result.model.expectations(unseen),
        )
        prediction = max(
            np.abs(exact.grid(name).mean - predicted.grid(name).mean).max() for name in exact.names
        )
    return Outcome(
        status=result.status,
        error=float(np.linalg.norm(missed) / np.linalg.norm(truth)),
        error_above_zero=float(np.linalg.norm(missed[1:]) / np.linalg.norm(truth[1:])),
        covered=list(np.abs(missed) < 1.96 * spectrum.stderr[nearest]),
        true_lines=len(noise[3:]),
        good_lines=sum(is_found(line, result) for line in noise[3:]),
        false_line=len(result.lines) > len(noise[3:]),
        extra=extra,
        stopped=result.status == "converged" and extra <= 4 * len(noise[3:]),
        prediction=prediction,
    )


def summary(outcomes: list[Outcome]) -> dict[str, str]:
    errors = np.array([each.error for each in outcomes])
    smooth = [each for each in outcomes if not each.true_lines]
    above_zero = sum(each.error_above_zero < 0.03 for each in outcomes)
    lines = sum(each.true_lines for each in outcomes)
    found, stopped = sum(each.good_lines for each in outcomes), sum(each.stopped for each in outcomes)
    prediction = max(each.prediction for each in outcomes)
    return {
        "Error of Re S̃⁽⁺⁾, median": f"{np.median(errors):.1%}",
        "Error of Re S̃⁽⁺⁾, worst": f"{errors.max():.1%}",
        "Environments within 3%": f"{(errors < 0.03).sum()} of {len(errors)}",
        "The same without k = 0": f"{above_zero} of {len(errors)}",
        "95% intervals that hold the truth": f"{np.mean([each.covered for each in outcomes]):.0%}",
        "Lines within 0.03 ω_h, 20% in width, 10% in weight": f"{found} of {lines}",
        "Smooth spectra with a false line": f"{sum(each.false_line for each in smooth)} of {len(smooth)}",
        "Converged within 4 more sequences a line": f"{stopped} of {len(outcomes)}",
        "More sequences a line, mean": f"{sum(each.extra for each in outcomes) / lines:.1f}",
        "Unseen sequences, worst expectation": "–" if np.isnan(prediction) else f"{prediction:.3f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environments", type=int, default=60)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--scheduler", help="A Dask scheduler's address. Threads are the default.")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.environments)
    with connect(arguments.scheduler) as client:
        columns = [
            summary(list(ordered_map(partial(trial, case), seeds, client=client)))
            for case in COLUMNS.values()
        ]
    print("| | " + " | ".join(COLUMNS) + " |\n|---" + "|---" * len(COLUMNS) + "|")
    for row in columns[0]:
        print(f"| {row} | " + " | ".join(column[row] for column in columns) + " |")


if __name__ == "__main__":
    main()
