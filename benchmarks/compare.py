"""`compare` on pairs of runs of one random imperfect qubit, unchanged and with 20% less noise in one band.

Run `python benchmarks/compare.py RUNS`, with the RUNS of diagnose.py, whose qubits these are. Between the
two runs T1 moves by 10% rms, all dephasing by 2%, and the readout too. The later run lacks a random quarter
of the later trains. The band is the decade above the echo's filter at T2, or `--above` decades higher.
"""

import argparse
import traceback
from dataclasses import replace
from pathlib import Path

import numpy as np
from diagnose import DEVICES, design, draw
from exact_counts import Qubit, measured

from ccqns_lab import Result, analyze, compare

DROP, PEAKS = 0.2, 24


def drifted(qubit: Qubit, random: np.random.Generator) -> Qubit:
    gain, misread = np.exp(0.02 * random.standard_normal()), np.array(qubit.misread)
    return replace(
        qubit,
        relaxation=qubit.relaxation * np.exp(0.1 * random.standard_normal()),
        white=gain * qubit.white,
        modes=[(gain * variance, rate) for variance, rate in qubit.modes],
        misread=tuple(misread + 0.1 * np.minimum(misread, 0.5 - misread) * random.standard_normal(2)),
    )


def filtered(qubit: Qubit, low: float, high: float) -> Qubit:
    """Narrow modes of negative variance take the drop out of the band. Jumps count by their slow spectrum."""
    edges = np.geomspace(low, high, PEAKS + 1)
    omega, widths = np.sqrt(edges[1:] * edges[:-1]), np.diff(edges)
    level = qubit.white + sum(2 * v * z / (z**2 + omega**2) for v, z in qubit.modes if not np.imag(z))
    for jumps in qubit.jumps:
        rate, variance = (
            jumps.rates[0, 1] + jumps.rates[1, 0],
            np.cov(jumps.shifts, aweights=jumps.odds, ddof=0),
        )
        level = level + variance / 2 * rate / (rate**2 + jumps.shifts[1] ** 2 + omega**2)
    taken = zip(-DROP * level * widths / np.pi, widths / 2 + 1j * omega, strict=True)
    return replace(qubit, modes=[*qubit.modes, *taken])


def run(qubit: Qubit, trains: tuple, random: np.random.Generator, kept: float = 1.0) -> Result:
    sequences = [own for own in trains[0] if own.purpose.round <= 1 or random.random() < kept]
    return analyze(*measured(qubit, sequences, trains[1], random))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path)
    parser.add_argument("--first", type=int, default=2000)
    parser.add_argument("--pairs", type=int, default=20)
    parser.add_argument("--above", type=float, default=0.0)
    flags, false, found = parser.parse_args(), 0, 0
    for seed in range(flags.first, flags.first + flags.pairs):
        random, device = np.random.default_rng(seed), DEVICES[seed % len(DEVICES)]
        trains = design(flags.runs, device)
        qubit, low = draw(device, trains[2], random).qubit(), 10**flags.above * np.pi / trains[2]
        try:
            before = run(qubit, trains, random)
            same = compare(before, run(drifted(qubit, random), trains, random, 0.75))
            cured = compare(
                before, run(filtered(drifted(qubit, random), low, 10 * low), trains, random, 0.75)
            )
        except Exception:
            traceback.print_exc()
            false += 1
            continue
        inside = [band for band in cured.bands if low < np.sqrt(band.low * band.high) < 10 * low]
        is_found = any(band.changed and band.ratio.value < 1 for band in inside)
        false, found = false + same.changed, found + is_found
        ratios = (f"{band.ratio.value:.2f}±{band.ratio.stderr:.2f}" for band in inside)
        print(seed, device, "FALSE" * same.changed, "found" if is_found else "MISSED", *ratios, flush=True)
    print(f"Of {flags.pairs} unchanged pairs {false} are called changed. The drop is found in {found}.")


if __name__ == "__main__":
    main()
