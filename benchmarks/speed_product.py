"""What a user waits for: a decision, a decay analysis, whole runs and the help page."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
from speed_timing import Row, best_time, duration

from ccqns_lab import AnalysisOptions, analyze, paper_sequences
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.targets.analyze import analyze_decay
from ccqns_sim import bundled_device, simulate

CCQNS = str(Path(sys.executable).with_name("ccqns"))
_QUBITS = ("transmon", "flux-transmon", "spin", "nv", "ion")
_RUNS = (*((f"auto --device {each}", 60) for each in _QUBITS), ("axes", 90), ("cross", 90))
# A child starts with its parent's peak memory, so a small process in between takes the reading.
METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run_command(*arguments: str) -> tuple[float, float]:
    """The wall time in seconds and the peak memory in bytes of a `ccqns` command."""
    done = subprocess.run([sys.executable, "-c", METER, CCQNS, *arguments], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"ccqns {' '.join(arguments)} failed: {done.stderr}")
    seconds, memory = map(float, done.stdout.split())
    return seconds, memory * (1 if sys.platform == "darwin" else 1024)


@cache
def decay_points(times: int = 250) -> list[DecayPoint]:
    """CPMG decays of 8 orders at so many times each, under the noise of the `gaussian-line` device."""
    omega = np.linspace(1e3, 4e8, 8000)
    density = bundled_device("gaussian-line").spectrum(omega).real
    rng, points = np.random.default_rng(1), []
    for pulses in (1, 2, 4, 8, 16, 24, 32, 64):
        for total in np.linspace(0.2e-6, 12e-6, times):
            # The switching function's transform, summed as a geometric series.
            half = omega * total / 2
            comb = np.sin(half + pulses * np.pi / 2) / np.cos(half / pulses)
            weight = (4 * np.sin(half / (2 * pulses)) ** 2 * comb / omega) ** 2
            coherence = np.exp(-2 / np.pi * np.trapezoid(density * weight, omega))
            points.append(DecayPoint(pulses, total, coherence + 0.01 * rng.standard_normal(), 0.01))
    return points


def within(measure: str, seconds: float, limit: float) -> Row:
    return Row(measure, duration(seconds), f"under {limit:g} s", seconds < limit)


def rows() -> Iterator[Row]:
    sequences = paper_sequences()
    counts = simulate(sequences, bundled_device("gaussian-line"), shots=10_000, seed=1, reference=True)
    for method in ("continuous", "comb"):
        decide = partial(analyze, sequences, counts, AnalysisOptions(method=method))
        if not decide().requests:
            raise RuntimeError(f"The {method} method asked for no further sequence, so there is no decision.")
        yield within(f"One adaptive decision, `{method}`", best_time(decide), 1)
    for times, limit in ((250, 20), (2500, 30)):
        points = decay_points(times)
        yield within(f"{len(points):,} decay points", best_time(partial(analyze_decay, points), 1), limit)
    with tempfile.TemporaryDirectory() as folder:
        # The first run fills the cache of compiled code.
        runs = [
            run_command("run", "gaussian-line", "--seed", "1", "--out", f"{folder}/{n}") for n in range(2)
        ]
    seconds, memory = runs[-1]
    yield within("`ccqns run gaussian-line`", seconds, 15)
    yield Row("Its peak memory", f"{memory / 1e6:.0f} MB", "under 1 GB", memory < 1e9)
    for arguments, limit in _RUNS:
        with tempfile.TemporaryDirectory() as folder:
            seconds, memory = run_command("run", *arguments.split(), "--seed", "1", "--out", folder)
        result, met = f"{duration(seconds)}, {memory / 1e6:.0f} MB", seconds < limit and memory < 1e9
        yield Row(f"`ccqns run {arguments}`", result, f"under {limit} s and 1 GB", met)
    yield within("`ccqns --help`", min(run_command("--help")[0] for _ in range(3)), 0.5)
