"""The figures of docs/series.md for `analyze --along`. `python benchmarks/series.py [PART …]`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from series_sets import T1, flux_sweep, frequency_sweep, night

from ccqns_lab import analyze_series

RUNS = 20


def nights() -> None:
    placed, false, scores = 0, 0, []
    for seed in range(RUNS):
        rng = np.random.default_rng([1, seed])
        halved = int(rng.integers(10, 90))
        events = analyze_series(night(rng, 100, halved), "time_s").events
        placed += len(events) == 1 and abs(events[0].at / 60 - halved) <= 3
        steady = analyze_series(night(rng, 100), "time_s")
        false += bool(steady.events)
        scores += list((steady.courses[0].trace.value - T1) / steady.courses[0].trace.stderr)
    print(f"Halvings placed: {placed} of {RUNS}. Steady nights with an event: {false} of {RUNS}.")
    print(f"Errors over their error bars: mean {np.mean(scores):.2f}, deviation {np.std(scores):.2f}.")


def defects() -> None:
    good, total, false = 0, 0, 0
    for seed in range(RUNS):
        table, truth = frequency_sweep(np.random.default_rng([2, seed]), seed % 5)
        listed = analyze_series(table, "qubit_hz").findings[0].defects
        found = np.reshape([[part.value for part in own] for own in listed], (-1, 1, 3))
        distance = np.abs(found[..., 0] - truth[:, 0]) / truth[:, 2]
        good += ((distance < 1 / 3) & (np.abs(found[..., 1] / truth[:, 1] - 1) < 0.2)).any(axis=0).sum()
        total, false = total + len(truth), false + (not (distance < 1).any(axis=1).all())
    print(f"Defects found and measured: {good} of {total}. Sweeps with a false one: {false} of {RUNS}.")


def flux() -> None:
    errors, offsets = [], []
    for seed in range(RUNS):
        rng = np.random.default_rng([3, seed])
        noise, spot = rng.uniform(1, 6), rng.uniform(-0.05, 0.05)
        estimates = analyze_series(flux_sweep(rng, noise, spot), "flux_phi0").estimates
        errors.append(estimates["flux_noise_uphi0"].value / noise - 1)
        offsets.append(abs(estimates["sweet_spot_phi0"].value - spot))
    print(f"Flux noise: off by {np.mean(errors):.1%} on average, and {np.abs(errors).max():.1%} at worst.")
    print(f"Sweet spot: off by {max(offsets):.1g} Φ₀ at worst.")


def scale() -> None:
    for count in (1000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            night(np.random.default_rng(4), count, count // 2).to_csv(
                path := Path(folder, "night.csv"), index=False
            )
            words = ["analyze", "--decay", str(path), "--along", "time_s", "--out", f"{folder}/out"]
            process = subprocess.Popen(
                [sys.executable, "-m", "ccqns_experiments", *words], stdout=subprocess.DEVNULL
            )
            _, status, used = os.wait4(process.pid, 0)
        seconds = used.ru_utime + used.ru_stime
        print(
            f"{count:,} curves: "
            + ("failed" if status else f"{seconds:.0f} CPU s, {used.ru_maxrss / 1e3:.0f} MB")
        )


if __name__ == "__main__":
    for part in (nights, defects, flux, scale):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
