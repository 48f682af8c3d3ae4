"""Accuracy and false alarms of the target `bispectrum`, on exactly simulated baths, and its design.

Run `python benchmarks/bispectrum.py`. It prints the tables of docs/quantum.md.
"""

import time

import numpy as np
from quantum_baths import (
    FLAWS,
    QUANTUM_BATHS,
    REFERENCE_BATH,
    SHOTS,
    Bath,
    Bench,
    arguments,
    gaussian_device,
    print_header,
    print_row,
)

from ccqns_lab import Pulse, PulseSequence
from ccqns_lab.core.parallel import connect
from ccqns_lab.design.request import design_sequences

COLUMNS = {
    f"{estimator.capitalize()} S̃_{word}": ([f"re_s_{word}", f"im_s_{word}"], estimator)
    for estimator in ("continuous", "comb")
    for word in ("zzz", "xzz")
}


def smooth_sequence(name: str, generator: np.random.Generator) -> PulseSequence:
    """Six random wide pulses with no net area."""
    widths, areas = generator.uniform(100e-9, 300e-9, 6), generator.uniform(-2, 2, 6)
    pulses = map(Pulse, generator.uniform(0, 960e-9 - widths), areas - areas.mean(), widths)
    return PulseSequence(name, 960e-9, 10, tuple(pulses), generator.uniform(0, np.pi / 2))


def main() -> None:
    given, generator = arguments(__doc__, seeds=2), np.random.default_rng(0)
    with connect(given.scheduler) as client:
        start = time.process_time()
        made = design_sequences("bispectrum", 4, shots=SHOTS, client=client)
        print_header("Design", "Value")
        for name, value in {
            "sequences": len(made.sequences),
            "cpu_s": time.process_time() - start,
            **made.figures,
        }.items():
            print_row(name, f"{value:.3g}")

        designed = Bench("bispectrum", list(made.sequences), client)
        smooth = Bench(
            "bispectrum", [smooth_sequence(f"r{index}", generator) for index in range(120)], client
        )
        print_header("Bath", *COLUMNS, "95% intervals")
        for bath in (*QUANTUM_BATHS, Bath(1)):
            designed.accuracy(str(bath), bath, COLUMNS, given.seeds)
        designed.accuracy(
            "The first, detuned and with readout error", REFERENCE_BATH, COLUMNS, given.seeds, **FLAWS
        )
        smooth.accuracy("The first, 120 random smooth sequences", REFERENCE_BATH, COLUMNS, given.seeds)

        print_header("Gaussian noise", "Called non-Gaussian", "Largest significance")
        designed.false_alarms(
            "Detuned, with readout error", [gaussian_device(generator, FLAWS) for _ in range(given.alarms)]
        )


if __name__ == "__main__":
    main()
