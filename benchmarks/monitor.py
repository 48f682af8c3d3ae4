"""The figures of docs/series.md for `ccqns monitor`. `python benchmarks/monitor.py [PART …]`.

The monitor's own planning and analysis read a qubit of closed forms, which is quick enough for whole nights.
"""

import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from series_sets import T1, curves

from ccqns_experiments import MonitorExperiment
from ccqns_lab import DriveLimits, analyze_series
from ccqns_lab.design.tracking import Probe, Reading, Tracker
from ccqns_lab.targets.history import History
from ccqns_sim import Device, SimulatedBackend

REP_DELAY, RUNS = 250e-6, 20
# For N shots and a readout that errs by 2%, from the Fisher information of the one best wait.
LIMIT = 1.32


def readings(rng: np.random.Generator, probes: list[Probe], shots: int, t1: float) -> Iterator[Reading]:
    for sequence, settings in probes:
        name, wait = (sequence.name, sequence.duration) if sequence else ("reference", 0.0)
        for setting in settings:
            turn = np.exp(-wait / t1 - 2j * np.pi * 2e5 * wait * (setting.prepare == "x+"))
            across = turn.imag if setting == ("x+", "y") else turn.real
            excited = {"z+": 0.0, "z-": across}.get(setting.prepare, (1 - across) / 2)
            yield Reading(name, setting, shots, int(rng.binomial(shots, 0.02 + 0.96 * excited)), wait)


def precision() -> None:
    """Through the simulated backend, against a fixed sweep of 20 delays that takes as long for each value."""
    backend = SimulatedBackend(Device(t1_us=T1 * 1e6, read_1_given_0=0.02, read_0_given_1=0.02), seed=1)
    with tempfile.TemporaryDirectory() as folder:
        result = MonitorExperiment([0], 0.05, frequency=False).follow(backend, out=folder)
        shots = np.loadtxt(Path(folder, "counts.csv"), delimiter=",", skiprows=1, usecols=4).sum()
    values = result.courses[0].trace.value
    error = np.sqrt(np.mean((values / T1 - 1) ** 2))
    print(
        f"Monitor: {error:.1%} a point, {error * np.sqrt(shots / len(values)) / LIMIT:.2f} times the limit."
    )
    delays, seconds = np.linspace(1e-6, 4 * T1, 20), result.estimates["qubit_seconds"].value / len(values)
    left = np.tile(np.exp(-delays / T1), (300, 1))
    each = round(seconds / (delays + REP_DELAY).sum())
    table = curves(
        np.random.default_rng(1), "t1", delays, left, each, errors=(0.02, 0.02), time_s=np.arange(300)
    )
    swept = analyze_series(table, "time_s").courses[0].trace.value
    print(f"Fixed sweep with shared levels, in the same time: {np.sqrt(np.mean((swept / T1 - 1) ** 2)):.1%}.")


def nights() -> None:
    placed, false = 0, 0
    for seed in range(2 * RUNS):
        rng, events = np.random.default_rng([5, seed]), []
        halved = int(rng.integers(100, 900)) if seed < RUNS else np.inf
        history = History(Tracker(DriveLimits(), t1=True, frequency=True, bands=(), shots=None))
        for point in range(1000):
            probes, t1 = history.tracker.plan(REP_DELAY), T1 if point < halved else T1 / 2
            events += history.add(point, list(readings(rng, probes, history.tracker.shots, t1)))[1]
        placed += len(events) == 1 and abs(events[0].at - halved) <= 3
        false += bool(events) and seed >= RUNS
    print(f"Halvings placed: {placed} of {RUNS}. Steady nights with an event: {false} of {RUNS}.")


def endurance() -> None:
    rng, slowest, slow, events = np.random.default_rng(6), 0.0, 0, 0
    history, start = History(Tracker(DriveLimits(), t1=True, frequency=True, bands=[2e5], shots=None)), 0.0
    for point in range(1, 100_001):
        began = time.thread_time()
        probes = history.tracker.plan(REP_DELAY)
        events += len(history.add(point, list(readings(rng, probes, 500, T1 / (1 + point // 20_001 % 2))))[1])
        took = time.thread_time() - began
        slow += took > 0.05
        slowest, start = max(slowest, took), start + took
        if point in (25_000, 100_000):
            print(f"{point:,} points: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.1f} MB")
    print(
        f"A decision: {start / 100:.2f} ms on average, and {slowest * 1e3:.0f} ms at most. {slow} over 50 ms."
    )
    print(f"Events: {events}. T1 jumped four times, and the band with it.")


if __name__ == "__main__":
    for part in (endurance, precision, nights):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
