"""Tailored decoupling and gates, designed from a measured model and judged on the simulator's true noise.

Run `python benchmarks/tailor.py`. It needs the `bench` extra, and prints the tables of docs/tailoring.md.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation
from tailor_qopt import qopt_gate
from tailor_qubits import Case, bundled_qubit, lined_qubit, random_qubit

from ccqns_experiments.cli.tailor import stored_bands
from ccqns_lab import InputError, PulseSequence, read_model, standard_sequence
from ccqns_lab.design.tailoring.advice import Advice
from ccqns_lab.design.tailoring.gate import ANGLES, tailor_gate
from ccqns_lab.design.tailoring.idle import tailor_idle
from ccqns_lab.io.results import read_summary
from ccqns_sim import Device, simulate

BUNDLED = ("spin", "transmon", "flux-transmon", "nv", "ion")
FEW_TRACES, TRACES, REPEATS, FINALISTS = 256, 1024, 4, 3


@dataclass(frozen=True)
class Outcome:
    """`simulated` and `standard` hold an infidelity and its Monte Carlo error."""

    name: str
    advice: Advice
    seconds: float
    simulated: tuple[float, float]
    standard: tuple[float, float]

    @property
    def gain(self) -> float:
        return self.standard[0] / self.simulated[0]

    @property
    def deviation(self) -> float:
        """Of the recommended sequence's prediction, in combined standard errors."""
        predicted = self.advice.candidates[0].infidelity
        return (predicted.value - self.simulated[0]) / np.hypot(predicted.stderr, self.simulated[1])

    @property
    def parts(self) -> float:
        """The sum of the budget's parts over the predicted infidelity."""
        parts = self.advice.budget.parts.values()
        return sum(each.value for each in parts) / self.advice.candidates[0].infidelity.value


def infidelity(sequence: PulseSequence, device: Device, angle: float, traces: int, seed: int) -> float:
    """Against a turn by this angle about x, from all 18 settings with a perfect readout."""
    perfect = device.model_copy(update={"read_1_given_0": 0, "read_0_given_1": 0})
    means = simulate([sequence], perfect, shots=0, traces=traces, seed=seed).grid(sequence.name).mean
    return 0.5 - np.trace(Rotation.from_rotvec([angle, 0, 0]).as_matrix() @ (means[::2] - means[1::2])) / 12


def simulated(sequence: PulseSequence, device: Device, angle: float = 0.0) -> tuple[float, float]:
    values = [infidelity(sequence, device, angle, TRACES, seed) for seed in range(1, 1 + REPEATS)]
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(REPEATS))


def best_standard(case: Case) -> tuple[float, float]:
    """Of all CPMG, XY4, XY8 and Uhrig sequences that make the identity, chosen on the true noise."""
    limits, sequences = case.device.limits.limits(), []
    for family, block, step in (("cpmg", 1, 2), ("uhrig", 1, 2), ("xy4", 4, 1), ("xy8", 8, 1)):
        for order in range(step, case.pulses // block + 1, step):
            with suppress(InputError):
                sequences.append(standard_sequence(family, cycle=case.idle, order=order, limits=limits))
    sequences.sort(key=lambda each: infidelity(each, case.device, 0, FEW_TRACES, 0))
    return min(simulated(each, case.device) for each in sequences[:FINALISTS])


def timed(design: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return design(*arguments, **options), time.process_time() - start


def designer(design: Callable[..., Advice], folder: Path) -> Callable[..., Advice]:
    model = read_model(folder)
    return partial(design, model, measured=stored_bands(read_summary(folder), model))


def idle(case: Case, folder: Path) -> Outcome:
    limits = replace(case.device.limits.limits(), max_pulses=case.pulses)
    advice, seconds = timed(designer(tailor_idle, folder), case.idle, limits)
    return Outcome(
        case.name, advice, seconds, simulated(advice.sequences[0], case.device), best_standard(case)
    )


def gate(case: Case, folder: Path, name: str) -> Outcome:
    advice, seconds = timed(designer(tailor_gate, folder), name, case.device.limits.limits())
    found = {each.name: simulated(each, case.device, ANGLES[name]) for each in advice.sequences}
    standard = min(value for key, value in found.items() if key != "tailored")
    return Outcome(f"{case.name} {name}", advice, seconds, found[advice.sequences[0].name], standard)


def table(*rows: list[object]) -> None:
    for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def summary(title: str, outcomes: list[Outcome]) -> list[object]:
    gains, deviations = [each.gain for each in outcomes], np.abs([each.deviation for each in outcomes])
    return [
        title,
        f"{sum(each.advice.sequences[0].name == 'tailored' for each in outcomes)} of {len(outcomes)}",
        ", ".join(f"{each:.2f}" for each in np.quantile(gains, [0, 0.5, 1])),
        f"{np.sum(deviations < 2)}, worst {deviations.max():.1f}σ",
        f"{max(abs(each.parts - 1) for each in outcomes):.1%}",
        f"{np.median([each.seconds for each in outcomes]):.1f}, {max(each.seconds for each in outcomes):.1f}",
    ]


def spin_gate(case: Case, folder: Path) -> None:
    limits = case.device.limits.limits()
    advice, seconds = timed(designer(tailor_gate, folder), "x", limits)
    peer, peer_seconds = timed(qopt_gate, model := read_model(folder), limits)
    predicted = [
        *((each.sequence, each.infidelity) for each in advice.candidates),
        (peer, model.gate_infidelity(peer)),
    ]
    times = {"tailored": f"{seconds:.1f}", "qopt": f"{peer_seconds:.1f}"}
    rows = (
        [
            sequence.name,
            f"{sequence.duration * 1e9:.0f}",
            f"{own.value * 1e6:.1f} ± {own.stderr * 1e6:.1f}",
            "{:.1f} ± {:.1f}".format(*np.multiply(simulated(sequence, case.device, np.pi), 1e6)),
            times.get(sequence.name, ""),
        ]
        for sequence, own in predicted
    )
    table(["π gate", "Length (ns)", "Predicted (10⁻⁶)", "Simulated (10⁻⁶)", "CPU time (s)"], *rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--store", type=Path, help="A folder that keeps the measured models for the next run."
    )
    parser.add_argument(
        "--auto", action="store_true", help="Measure all qubits with auto, which takes an hour."
    )
    parser.add_argument("--only", nargs="+", default=["qopt", "random", "lines", "pink", "bundled", "gates"])
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--each", action="store_true", help="Also print every qubit's outcome.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(arguments.first_seed, arguments.first_seed + 20)
    bundled = [bundled_qubit(name) for name in BUNDLED]
    sets = {
        "random": ("Random qubits", map(random_qubit, seeds), [idle]),
        "lines": ("1/f and three lines", map(lined_qubit, seeds[:10]), [idle]),
        "pink": ("1/f alone", (lined_qubit(seed, 0) for seed in seeds[:3]), [idle]),
        "bundled": ("Bundled qubits", bundled, [idle]),
        "gates": ("Bundled qubits, `x` and `sx`", bundled, [partial(gate, name=name) for name in ANGLES]),
    }
    with tempfile.TemporaryDirectory() as spare:
        store, rows = arguments.store or Path(spare), []
        # The first design of an installation compiles its loops, and that is not timed.
        spin = bundled[0].measured(store, auto=True)
        designer(tailor_idle, spin)(bundled[0].idle, replace(bundled[0].device.limits.limits(), max_pulses=2))
        if "qopt" in arguments.only:
            spin_gate(bundled[0], spin)
        for title, cases, trials in (sets[key] for key in arguments.only if key != "qopt"):
            outcomes = []
            for case in cases:
                folder = case.measured(store, auto=arguments.auto or case.name in BUNDLED)
                for trial in trials:
                    outcomes.append(own := trial(case, folder))
                    if arguments.each:
                        first = own.advice.candidates[0]
                        print(
                            f"{own.name}: {first.sequence.name} of {len(first.sequence.pulses)} pulses, "
                            f"{first.infidelity.value:.4g} ± {first.infidelity.stderr:.2g}, simulated "
                            f"{own.simulated[0]:.4g} ± {own.simulated[1]:.2g}, gain {own.gain:.3f}, "
                            f"parts {own.parts:.3f}, {own.seconds:.1f} s",
                            flush=True,
                        )
            rows.append(summary(title, outcomes))
    titles = ["Tailored one recommended", "Gain: least, median, most", "Predicted within 2σ", "Parts miss by"]
    table(["Set", *titles, "CPU time (s): median, most"], *rows)


if __name__ == "__main__":
    main()
