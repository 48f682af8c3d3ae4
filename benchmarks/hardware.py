"""The hardware path on simulated instruments. It prints the figures of docs/hardware.md.

python benchmarks/hardware.py gates      what the duration of preparation and basis pulses costs
python benchmarks/hardware.py virtual    the adaptive job through the virtual instrument
python benchmarks/hardware.py qblox      the same through the Qblox driver, assembler and q1simulator
python benchmarks/hardware.py laboneq    the same through LabOne Q's compiler and output simulator
python benchmarks/hardware.py temperature, or bispectrum   their signs, for quantum-bath in the lab frame
python benchmarks/hardware.py carrier    what the Bloch–Siegert shift does to two levels at 5 GHz
python benchmarks/hardware.py leakage    what DRAG leaves of a transmon's errors
python benchmarks/hardware.py transmon   the manual's station and protocol on a transmon in the lab frame
"""

import argparse
import importlib.util
import json
import re
import sys
import tempfile
from math import pi, tau
from pathlib import Path
from typing import Any

import numpy as np
from qcodes.station import Station
from ruamel.yaml import YAML
from scipy.constants import h, k

from ccqns_drivers import Calibration, StationBackend, qblox, virtual_station_file, zurich
from ccqns_drivers.waveforms import transmon
from ccqns_drivers.waveforms.circuits import compile_circuit
from ccqns_drivers.waveforms.drive import MHZ, Drive
from ccqns_drivers.waveforms.program import unroll
from ccqns_experiments import (
    BispectrumExperiment,
    PsdExperiment,
    QuantumExperiment,
    cli,
    protocol_sequences,
    run_adaptive,
)
from ccqns_experiments.protocols.protocol import load_protocol
from ccqns_lab import DriveLimits, Pulse, PulseSequence, Result, design_sequences, paper_sequences
from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.control.spin_lock import spin_lock_sequence
from ccqns_lab.core.measurements import ALL_SETTINGS, PREPARED_VECTORS
from ccqns_lab.io.circuits import tomography_circuit
from ccqns_sim import Device, simulate, waveform_qubit

ROOT = Path(__file__).parents[1]
STATIONS = {
    "virtual": virtual_station_file(),
    "qblox": Path(qblox.__file__).with_name("rehearsal.yaml"),
    "laboneq": Path(zurich.__file__).with_name("rehearsal.yaml"),
}
TRUE_LINE = {"center_hz": 3_645_833.33, "fwhm_hz": 187_500.0, "height_per_s": 111_384.62}
# Both are solved exactly, so no sampling noise hides the differences.
BACKGROUND = [{"kind": "lorentzian", "level_per_s": 1e5, "cutoff_hz": 2_083_333.33}]
DEVICES = {"background": Device(noise=BACKGROUND), "detuned": Device(noise=BACKGROUND, detuning_hz=1e5)}


def gate_errors(device: Device, drive: Drive) -> np.ndarray:
    """Each expectation of s1 to s8 with real gates, less its value with instantaneous ones."""
    qubit, sequences = waveform_qubit(device), paper_sequences()
    ideal = simulate(sequences, device, shots=0)
    errors = []
    for sequence in sequences:
        for setting, expected in zip(ALL_SETTINGS, ideal.grid(sequence.name).mean.ravel(), strict=True):
            samples = unroll(compile_circuit(tomography_circuit(sequence, setting), drive))
            errors.append(1 - 2 * qubit(samples * drive.full_scale_rabi, drive.dt) - expected)
    return np.array(errors)


def gates() -> None:
    print("| Gate width | Noise | Plain: rms, largest | Refocused: rms, largest |\n|---|---|---|---|")
    for width in (10, 40):
        for name, device in DEVICES.items():
            cells = []
            for refocus in (False, True):
                drive = Drive(dt=1e-9, full_scale_rabi=200 * MHZ, gate_width=width * 1e-9, refocus=refocus)
                errors = gate_errors(device, drive)
                cells.append(f"{np.sqrt(np.mean(errors**2)):.4f}, {np.abs(errors).max():.4f}")
            print(f"| {width} ns | {name} | {' | '.join(cells)} |")


def adaptive(station: Path, shots: int, seed: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "run")
        flags = {"--station": station, "--shots": shots, "--seed": seed, "--out": out}
        if code := cli.main(
            ["run", "gaussian-line", *(str(word) for flag in flags.items() for word in flag)]
        ):
            raise SystemExit(code)
        line = json.loads((out / "summary.json").read_text())["lines"][0]
    for key, truth in TRUE_LINE.items():
        print(f"{key}: {line[key]:.0f} ± {line[f'{key}_stderr']:.0f}, true {truth:.0f}")


def lab_frame() -> Any:
    """The tests' qubit, which shares no code with the drivers."""
    spec = importlib.util.spec_from_file_location("lab_frame", ROOT / "tests/drivers/lab_frame.py")
    module = sys.modules["lab_frame"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def lab_backend(lab: Any, qubit: Any, **values: float) -> StationBackend:
    calibration = Calibration("qubit")
    # This qubit is reset by decree, so a long wait would only cost memory.
    for name, value in (values | {"reset_time_us": 1, "readout_duration_ns": 100}).items():
        calibration.parameters[name].set(value)
    return StationBackend(Station(calibration, lab.LabFrameInstrument("virtual", qubit=qubit), default=False))


def carrier() -> None:
    qubit, drive = lab_frame().LabFrameQubit(200e6), Drive(dt=1e-9, full_scale_rabi=200 * MHZ)
    gentle = DriveLimits(min_width=40e-9, max_rabi=25 * MHZ)
    for sequence in [*paper_sequences(), spin_lock_sequence("spin lock at 7 MHz", 7 * MHZ, 9.6e-6, gentle)]:
        programs = [compile_circuit(tomography_circuit(sequence, each), drive) for each in ALL_SETTINGS]
        found = 1 - 2 * qubit.populations([unroll(each) for each in programs], drive.dt)[:, 1]
        ideal = (PREPARED_VECTORS @ ideal_rotation(sequence).T).ravel()
        print(f"{sequence.name}: an expectation is off by up to {np.abs(found - ideal).max():.2g}")


def signs(target: str, seed: int) -> None:
    lab = lab_frame()
    variance, rate, splitting, polarization, above = 2e5, 6_544_984.69, 3.125e6, -0.8, 20e3
    bath = lab.through_bath_qubit(lab.squared(variance, rate, levels=4), splitting, polarization)
    # At 5 GHz the Bloch–Siegert shift would spoil the paper's trains, as `carrier` shows.
    backend = lab_backend(
        lab, lab.LabFrameQubit(250e6, bath, lo_hz=5e12, above_hz=above), full_scale_rabi_mhz=250
    )

    def one_round(kind: Any, sequences: Any) -> Result:
        experiment = kind([0], sequences)
        experiment.set_experiment_options(passes=1)
        experiment.analysis.set_options(plot=False)
        return experiment.analysis.result(experiment.run(backend, shots=300_000, seed_simulator=seed))

    def lines(hertz: float) -> np.ndarray:
        """At zero frequency, and at the bath qubit's on either side."""
        return (1 / (2 * rate + 1j * tau * (hertz - np.array([0, splitting, -splitting])))).real

    if target == "bispectrum":
        result = one_round(BispectrumExperiment, design_sequences("bispectrum", harmonics=2).sequences)
        zzz = result.spectrum("re_s_zzz")
        truth = 32 * variance**3 * polarization * (lines(0) @ [1, 0.5, 0.5]) / (2 * rate)
        print(f"Re S_zzz at {zzz.omega[0]}: {zzz.value[0]:.0f} ± {zzz.stderr[0]:.0f} /s, true {truth:.0f}")
    else:
        result = one_round(QuantumExperiment, protocol_sequences("quantum-bath"))
        ratio = polarization * (lines(splitting) @ [0, 1, -1]) / (lines(splitting) @ [2, 1, 1])
        found = result.estimates[f"temperature_at_{splitting:.0f}hz_k"]
        truth = h * splitting / (2 * k * np.arctanh(-ratio))
        print(f"Temperature: {found.value * 1e6:.0f} ± {found.stderr * 1e6:.0f} µK, true {truth * 1e6:.0f}")
    mean = result.model.detuning
    print(
        f"−2⟨B⟩/2π: {-mean.value / tau:.0f} ± {mean.stderr / tau:.0f} Hz, true {above:.0f}, {result.status}"
    )


def leakage() -> None:
    print(
        "| π pulse | Peak Rabi rate | Plain: leakage, angle | Corrected: leakage, angle |\n|---|---|---|---|"
    )
    for width in (80, 40, 20, 12, 8):
        pulse, edges = (
            PulseSequence("pi", width * 1e-9, 1, (Pulse(0, pi, width * 1e-9),)),
            np.arange(width + 1) * 1e-9,
        )
        rabi = pulse.drive(edges[:-1] + 0.5e-9)
        corrected = transmon.corrected(rabi, np.diff(pulse.drive(edges)) / 1e-9, -200 * MHZ)
        errors = (transmon.residual_errors(rabi, each, 1e-9, 1, -200 * MHZ) for each in (rabi, corrected))
        cells = " | ".join(f"{leaked:.0e}, {angle:.1g} rad" for leaked, angle in errors)
        print(f"| {width} ns | {1e3 / width:.3g} MHz | {cells} |")


def documented_transmon(levels: int, seed: int) -> None:
    """The noise is that of gaussian-line, but with a Lorentzian line, which is solved without sampling."""
    manual, lab = (ROOT / "docs/hardware.md").read_text(encoding="utf-8"), lab_frame()
    station, protocol = (
        re.search(rf"```{kind}\n(.*?)```", manual, re.DOTALL)[1] for kind in ("yaml", "toml")
    )
    entries = YAML(typ="safe").load(station)["instruments"]["qubit"]["parameters"]
    values = {name: entry["initial_value"] for name, entry in entries.items()}
    cutoff, width = tau * BACKGROUND[0]["cutoff_hz"], pi * TRUE_LINE["fwhm_hz"]
    modes = [(BACKGROUND[0]["level_per_s"] * cutoff / 2, cutoff, 3)] + [
        (TRUE_LINE["height_per_s"] * width / 2, width + sign * 1j * tau * TRUE_LINE["center_hz"], 4)
        for sign in (1, -1)
    ]
    qubit = lab.LabFrameQubit(200e6, lab.gaussian(*modes), levels=levels, anharmonicity_hz=-200e6)
    backend = lab_backend(lab, qubit, **values)
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "protocol.toml").write_text(protocol, encoding="utf-8")
        requests = load_protocol(Path(scratch, "protocol.toml")).requests(backend.limits)
    experiment = PsdExperiment([0], [each.sequence for each in requests])
    experiment.set_run_options(seed_simulator=seed)
    experiment.analysis.set_options(plot=False)
    result = experiment.analysis.result(run_adaptive(experiment, backend, shots=requests[0].shots))
    omega = np.linspace(0, 7 * tau / 960e-9, 701)
    truth = sum(2 * variance / (rate + 1j * omega) for variance, rate, _ in modes).real
    error = result.model.spectrum(omega).real - truth
    print(
        f"{result.status}. Re S⁺ from 0 to 7.3 MHz: "
        f"relative L2 error {np.linalg.norm(error) / np.linalg.norm(truth):.1%}, "
        f"median {np.median(np.abs(error / truth)):.1%}, largest {np.abs(error / truth).max():.1%}"
    )
    print(
        "Checks that do not pass:",
        [(each.name, each.verdict) for each in result.checks if each.verdict != "pass"],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "what", choices=["gates", *STATIONS, "temperature", "bispectrum", "carrier", "leakage", "transmon"]
    )
    parser.add_argument("--levels", type=int, default=3, help="Of the transmon.")
    parser.add_argument("--shots", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.what == "gates":
        gates()
    elif arguments.what in ("temperature", "bispectrum"):
        signs(arguments.what, arguments.seed)
    elif arguments.what == "carrier":
        carrier()
    elif arguments.what == "leakage":
        leakage()
    elif arguments.what == "transmon":
        documented_transmon(arguments.levels, arguments.seed)
    else:
        adaptive(STATIONS[arguments.what], arguments.shots, arguments.seed)
