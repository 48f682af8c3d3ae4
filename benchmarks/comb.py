"""The comb's adaptive loop on simulated qubits: python benchmarks/comb.py [--seeds 10] [--shots 10000]."""

import argparse
import math
import time
import warnings

import numpy as np

from ccqns_lab import analyze
from ccqns_lab.control.requests import required_settings
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import DoubtfulResult
from ccqns_lab.core.measurements import Count, Measurements
from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.io.sequences import paper_sequences
from ccqns_lab.results.result import Result
from ccqns_lab.spectra.lines import peak_factor
from ccqns_sim import Device, simulate

SPACING_HZ = 1 / 960e-9
SPACING = 2 * math.pi * SPACING_HZ
HEIGHT, FWHM = 111384.62, 0.18
LORENTZIAN = {"kind": "lorentzian", "level_per_s": 1e5, "cutoff_hz": 2 * SPACING_HZ}
BACKGROUNDS = {
    "Lorentzian": [LORENTZIAN],
    "white": [{"kind": "white", "level_per_s": 4e4}],
    "slow and white": [
        {"kind": "lorentzian", "level_per_s": 2e5, "cutoff_hz": 0.2 * SPACING_HZ},
        {"kind": "white", "level_per_s": 1e4},
    ],
}


def with_lines(*positions: float) -> Device:
    line = {"kind": "gaussian_line", "height_per_s": HEIGHT, "fwhm_hz": FWHM * SPACING_HZ}
    return Device(noise=[LORENTZIAN, *(line | {"center_hz": each * SPACING_HZ} for each in positions)])


def measure(sequences: list[PulseSequence], device: Device, shots: int, seed: int) -> Measurements:
    """Only the settings that a run would ask for."""
    wanted = {each.name: required_settings("psd", each) for each in sequences}
    rows = simulate(sequences, device, shots=shots, seed=seed).rows
    return Measurements(row for row in rows if (row.prepare, row.measure) in wanted[row.sequence])


def run(device: Device, shots: int, seed: int) -> tuple[Result, int]:
    """The loop's last result, and how many sequences it added."""
    sequences = paper_sequences()
    measurements = measure(sequences, device, shots, seed)
    while (result := analyze(sequences, measurements, AnalysisOptions(method="comb"))).requests:
        for request in result.requests:
            sequences.append(request.sequence)
            measurements += measure([request.sequence], device, request.shots, seed)
    return result, len(sequences) - len(paper_sequences())


def line_row(position: float, shots: int, seeds: int) -> str:
    flagged, errors, extras = 0, [], []
    for seed in range(seeds):
        result, extra = run(with_lines(position), shots, seed)
        first = result.iterations[0].interval
        flagged += first is not None and first[0] < position * SPACING < first[1]
        extras.append(extra)
        if len(result.lines) == 1 and result.status == "converged":
            line, weight = result.lines[0], HEIGHT * FWHM * SPACING / peak_factor("gaussian")
            center, fwhm = line.center.value / SPACING, line.fwhm.value / SPACING
            errors.append([center - position, fwhm / FWHM - 1, line.weight.value / weight - 1])
    sizes = np.abs(errors).reshape(-1, 3)
    found = (sizes < [0.05, 0.25, 0.12]).all(axis=1).sum()
    worst = sizes.max(axis=0, initial=0)
    return (
        f"| {position} | {flagged}/{seeds} | {found}/{seeds} | {worst[0]:.3f} | {worst[1]:.0%} "
        f"| {worst[2]:.0%} | {min(extras)}–{max(extras)} |"
    )


def false_flag_row(name: str, draws: int) -> str:
    """Counts drawn from one accurate simulation, at each number of shots."""
    sequences, generator, cells = paper_sequences(), np.random.default_rng(0), []
    exact = simulate(sequences, Device(noise=BACKGROUNDS[name]), shots=0, seed=0, traces=200_000).rows
    for shots in (10**2, 10**3, 10**4, 10**5, 10**7, 10**10):
        results = [
            analyze(sequences, drawn(exact, shots, generator), AnalysisOptions(method="comb"))
            for _ in range(draws)
        ]
        cells.append(f"{sum(each.status != 'converged' for each in results)}/{draws}")
    return f"| {name} | {' | '.join(cells)} |"


def drawn(expectations: tuple, shots: int, generator: np.random.Generator) -> Measurements:
    ones = generator.binomial(shots, [(1 - row.expectation) / 2 for row in expectations])
    return Measurements(
        Count(row.sequence, row.prepare, row.measure, shots, int(count))
        for row, count in zip(expectations, ones, strict=True)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--shots", type=int, default=10_000)
    parser.add_argument("--positions", type=float, nargs="*", default=[3.5, 1.5, 5.5, 4.3])
    given = parser.parse_args()
    warnings.simplefilter("ignore", DoubtfulResult)
    print("| Line at (ω_h) | Flagged first | Found | Centre (ω_h) | Width | Weight | Extra sequences |")
    for position in given.positions:
        print(line_row(position, given.shots, given.seeds), flush=True)
    print("\n| False flags at shots | 10² | 10³ | 10⁴ | 10⁵ | 10⁷ | 10¹⁰ |")
    for name in BACKGROUNDS:
        print(false_flag_row(name, 4 * given.seeds), flush=True)
    print(f"\n{time.process_time():.0f} s of CPU time")


if __name__ == "__main__":
    main()
