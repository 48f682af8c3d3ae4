"""The hardware path on simulated instruments. It prints the figures of docs/hardware.md.

python benchmarks/hardware.py gates      what the duration of preparation and basis pulses costs
python benchmarks/hardware.py virtual    the adaptive job through the virtual instrument
python benchmarks/hardware.py qblox      the same through the Qblox driver, assembler and q1simulator
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

from ccqns_drivers import qblox, virtual_station_file
from ccqns_drivers.waveforms.circuits import compile_circuit
from ccqns_drivers.waveforms.drive import MHZ, Drive
from ccqns_drivers.waveforms.program import unroll
from ccqns_experiments import cli
from ccqns_lab import paper_sequences
from ccqns_lab.core.measurements import ALL_SETTINGS
from ccqns_lab.io.circuits import tomography_circuit
from ccqns_sim import Device, simulate, waveform_qubit

STATIONS = {"virtual": virtual_station_file(), "qblox": Path(qblox.__file__).with_name("rehearsal.yaml")}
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["gates", *STATIONS])
    parser.add_argument("--shots", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.what == "gates":
        gates()
    else:
        adaptive(STATIONS[arguments.what], arguments.shots, arguments.seed)
