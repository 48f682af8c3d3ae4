"""A lab's function: the `accuracy` of `auto`, the adapter on `qibolab`'s emulator, and the `self-test`."""

import argparse
import math
import runpy
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ccqns_drivers import FunctionBackend, QibolabBackend
from ccqns_experiments import AutoExperiment, run_adaptive
from ccqns_lab import DriveLimits
from ccqns_sim import Device, SimulatedBackend

ROOT = Path(__file__).parents[1]
LIMITS = DriveLimits(max_rabi=math.tau * 25e6)


def accuracy(count: int) -> None:
    """The toy stack's qubit, through a function and on our own simulator."""
    toy = runpy.run_path(str(ROOT / "examples/toy_stack.py"))

    def play(program: Any, shots: int) -> np.ndarray:
        sequence = toy["Sequence"]()
        for pulse in program.pulses:
            axis = 90 - math.degrees(pulse.phase)
            sequence.pulse(pulse.start * 1e9, pulse.width * 1e9, math.degrees(pulse.area), axis)
        return sequence.measure(program.duration * 1e9, shots)

    level, cutoff = toy["NOISE_PER_S"], toy["CUTOFF_HZ"]
    device = Device(
        t1_us=toy["T1_NS"] / 1e3,
        noise=[{"kind": "lorentzian", "level_per_s": level, "cutoff_hz": cutoff}],
        read_1_given_0=toy["READOUT_ERRORS"][0],
        read_0_given_1=toy["READOUT_ERRORS"][1],
    )
    hertz = np.geomspace(2e5, 2e6, 30)
    backends = {
        "function": lambda _: FunctionBackend(play, rep_delay=toy["RESET_US"] / 1e6),
        "simulator": lambda seed: SimulatedBackend(device, seed=seed),
    }
    for name, backend in backends.items():
        errors, statuses, lines = [], Counter[str](), 0
        for seed in range(count):
            experiment = AutoExperiment([0])
            experiment.analysis.set_options(limits=LIMITS, record=0, plot=False)
            result = experiment.analysis.result(run_adaptive(experiment, backend(seed)))
            found = result.model.spectrum(math.tau * hertz).real
            errors.append(np.median(np.abs(found * (1 + (hertz / cutoff) ** 2) / level - 1)))
            statuses[result.status] += 1
            lines += len(result.lines)
        spread = np.std(errors, ddof=1) / math.sqrt(count)
        print(f"{name}: median error {np.mean(errors):.2%} ± {spread:.2%}, {dict(statuses)}, {lines} lines")


def qibolab(_: int) -> None:
    """`auto`, with its Ramsey, echo and T1 trains, on a qubit that is 200 kHz above its drive."""
    platform = runpy.run_path(str(ROOT / "tests/function/emulated.py"))["platform"]
    began, experiment = time.process_time(), AutoExperiment([0])
    experiment.set_experiment_options(passes=1)
    experiment.analysis.set_options(total_shots=200_000, plot=False)
    emulated = platform(t1_ns=4000, t2_ns=3000, detuning_hz=2e5)
    with QibolabBackend(emulated, limits=DriveLimits(max_duration=10e-6)) as backend:
        result = experiment.analysis.result(run_adaptive(experiment, backend))
    print(f"{result.status} after {time.process_time() - began:.0f} s.", *result.warnings)
    for key in ("t1_s", "t2_star_s", "t2_echo_s", "detuning_hz"):
        print(f"{key}: {result.estimates[key].value:.4g} ± {result.estimates[key].stderr:.2g}")


def self_test(count: int) -> None:
    """On random sound qubits, any `fail` is a false alarm."""
    qubit_class, verdicts = runpy.run_path(str(ROOT / "tests/function/conftest.py"))["Qubit"], Counter[Any]()
    for seed in range(count):
        random = np.random.default_rng(seed)
        t1 = 10 ** random.uniform(-5.3, 0)
        qubit = qubit_class(
            t1=t1,
            t2=max(t1 * 10 ** random.uniform(-3, 0.3), 5e-7),
            detunings=random.uniform(-1e6, 1e6) + random.choice([0, 1e4, 3e5, 2.2e6]) * np.array([-1, 0, 1]),
            bright=[(0, 1), (0.03, 0.9), (0.2, 0.75), (0.021, 0.03)][seed % 4],
            gain=random.uniform(0.95, 1.05),
            settles_at=random.choice([1, 0.9, 0]),
            seed=seed,
        )
        backend = FunctionBackend(qubit.play, limits=LIMITS, rep_delay=10 ** random.uniform(-5.5, -2))
        for finding in backend.self_test():
            verdicts[finding.name, finding.verdict] += 1
            if finding.verdict == "fail":
                print(seed, finding.message)
    print(*(f"{name} {verdict}: {number}" for (name, verdict), number in sorted(verdicts.items())), sep="\n")


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "qibolab": qibolab, "self-test": self_test}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--count", type=int, help="Default: 6 runs, or 400 self-tests.")
    arguments = parser.parse_args()
    parts[arguments.part](arguments.count or (400 if arguments.part == "self-test" else 6))
