"""Second-order designs beside the table of arXiv:2604.07682: python benchmarks/design.py."""

import math
import time
from collections.abc import Sequence

import numpy as np

from ccqns_lab import analyze
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.options import AnalysisOptions, DriveLimits
from ccqns_lab.design.appraisal import AMPLITUDE_ERROR, leakage, matrices_of
from ccqns_lab.design.request import design_sequences
from ccqns_lab.io.sequences import paper_sequences
from ccqns_sim import Device, simulate

MHZ = 2e6 * math.pi
REQUESTS = {
    "8 harmonics, 100 MHz": (8, 960e-9, DriveLimits(max_rabi=100 * MHZ)),
    "32 harmonics": (32, 960e-9, DriveLimits()),
    "8 harmonics, 100 µs, 1 µs, 1 MHz": (8, 100e-6, DriveLimits(min_width=1e-6, max_rabi=MHZ)),
    "32 harmonics, 100 µs, 1 µs, 1 MHz": (32, 100e-6, DriveLimits(min_width=1e-6, max_rabi=MHZ)),
}
BACKGROUND = {"kind": "lorentzian", "level_per_s": 1e5, "cutoff_hz": 2 / 960e-9}


def quality(sequences: Sequence[PulseSequence]) -> str:
    decay, rotation, _ = matrices_of(sequences, len(sequences))
    leaked = max(leakage(each, len(sequences)) for each in sequences)
    peak = max(each.peak_rabi() for each in sequences) / MHZ
    return f"{leaked:.2%} | {decay.condition:.2f} | {rotation.condition:.2f} | {peak:.3g}"


def comb_errors(sequences: Sequence[PulseSequence], amplitude_error: float) -> str:
    """Relative L2 errors of the comb's Re and Im, from exact dynamics without shot noise."""
    device = Device(noise=[BACKGROUND], amplitude_error=amplitude_error)
    result, errors = analyze(sequences, simulate(sequences, device, shots=0), AnalysisOptions()), []
    for quantity, part in (("re_s_plus", np.real), ("im_s_plus", np.imag)):
        found = result.spectrum(quantity, "comb")
        true = part(device.spectrum(found.omega))
        errors.append(f"{np.linalg.norm(found.value - true) / np.linalg.norm(true):.1%}")
    return " | ".join(errors)


def main() -> None:
    print("| Request | Leakage | cond G_zz | cond Im G_zx | Peak drive (MHz) | CPU time (s) |")
    print(f"| The paper's table | {quality(paper_sequences())} | |")
    designs = []
    for name, (harmonics, cycle, limits) in REQUESTS.items():
        start = time.process_time()
        designs.append(design_sequences("psd", harmonics, cycle=cycle, limits=limits).sequences)
        spent = time.process_time() - start
        print(f"| {name} | {quality(designs[-1])} | {spent:.1f} |")
    print("\n| Sequences | Re | Im | Re, drive 1% off | Im, drive 1% off |")
    for name, sequences in (("The paper's table", paper_sequences()), ("Designed", designs[0])):
        print(f"| {name} | {comb_errors(sequences, 0)} | {comb_errors(sequences, AMPLITUDE_ERROR)} |")


if __name__ == "__main__":
    main()
