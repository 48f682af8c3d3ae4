"""Accuracy and false alarms of the target `quantum`, on exactly simulated baths.

Run `python benchmarks/quantum.py`. It prints the tables of docs/quantum.md.
"""

import numpy as np
from quantum_baths import (
    FLAWS,
    OTHER_BATHS,
    QUANTUM_BATHS,
    REFERENCE_BATH,
    Bath,
    Bench,
    arguments,
    gaussian_device,
    print_header,
    score,
)

from ccqns_experiments import protocol_sequences
from ccqns_lab import paper_sequences
from ccqns_lab.core.parallel import connect

COLUMNS = {
    "Comb Re S̃⁽⁻⁾": (["re_s_minus"], "comb"),
    "Inferred Im S̃⁽⁻⁾": (["im_s_minus"], "kk"),
    "Continuous Re S̃⁽⁻⁾": (["re_s_minus"], "continuous"),
    "Continuous Re S̃⁽⁺⁾": (["re_s_plus"], "continuous"),
}


def distortion_factor(bench: Bench) -> float:
    """The rms of the continuous Re S̃⁽⁻⁾'s error over the loss squared, on baths that no table judges."""
    random, ratios = np.random.default_rng(7), []
    for _ in range(10):
        rate, splitting = round(random.uniform(0.45, 1.5), 2), round(random.uniform(1, 5.5), 1)
        bath = Bath(rate, splitting, round(random.choice([-1, 1]) * random.uniform(0.4, 0.95), 2))
        (result,) = bench.results(bath.device(), [0])
        (loss,) = (check.figures["loss"] for check in result.checks if check.name == "back_action")
        ratios.append(score(result, bath, ["re_s_minus"], "continuous")[0] / loss**2)
    return float(np.sqrt(np.mean(np.square(ratios))))


def main() -> None:
    given = arguments(__doc__, seeds=3)
    with connect(given.scheduler) as client:
        bundled = Bench("quantum", protocol_sequences("quantum-bath"), client)
        paper = Bench("quantum", paper_sequences(), client)
        print(
            f"The error that back-action leaves is {distortion_factor(bundled):.1f} times the loss squared."
        )
        print_header("Bath", *COLUMNS, "95% intervals")
        for bath in QUANTUM_BATHS + OTHER_BATHS:
            bundled.accuracy(str(bath), bath, COLUMNS, given.seeds)
        bundled.accuracy(
            "The first, detuned and with readout error", REFERENCE_BATH, COLUMNS, given.seeds, **FLAWS
        )
        for bath in QUANTUM_BATHS[:2]:
            paper.accuracy(f"{bath}, `s1`–`s8` alone", bath, COLUMNS, given.seeds)

        generator, runs = np.random.default_rng(0), range(given.alarms)
        print_header("Classical noise", "Called quantum", "Largest significance")
        bundled.false_alarms(
            "Gaussian, detuned, T1, readout error",
            [gaussian_device(generator, {**FLAWS, "t1_us": 50}) for _ in runs],
        )
        bundled.false_alarms("Squared Gaussian", [Bath(generator.uniform(0.6, 1.5)).device() for _ in runs])


if __name__ == "__main__":
    main()
