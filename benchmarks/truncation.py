"""The error that the forward model claims for the orders past the fourth, against exact dynamics.

Run `python benchmarks/truncation.py`. It prints a table of docs/accuracy.md. The constants in
`forward/bloch_maps.py` are sized on the first family alone. The others judge them.
"""

import numpy as np

from ccqns_lab import DriveLimits, Pulse, PulseSequence, standard_sequence
from ccqns_lab.control.spin_lock import spin_lock_sequence
from ccqns_lab.forward.bloch_maps import Response
from ccqns_lab.forward.readout import Readout
from ccqns_lab.likelihoods.trains import LOST
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.formula import Given
from ccqns_lab.spectra.noise import Noise
from ccqns_sim import Device, simulate

DURATION, CASES, TRACES = 10e-6, 40, 8192
BINS = FrequencyBins.covering(np.pi / DURATION, 2 * np.pi * 4e6)


def spin_lock(random: np.random.Generator, hertz: float) -> PulseSequence:
    return spin_lock_sequence("train", 2 * np.pi * hertz * random.uniform(0.9, 1.1), DURATION, DriveLimits())


def line_under_spin_lock(random: np.random.Generator) -> tuple[dict, PulseSequence]:
    center, fwhm = random.uniform(1e6, 3e6), random.uniform(3e4, 3e5)
    height = random.uniform(3e4, 2e5) * np.hypot(1, 1e5 / fwhm)
    noise = {"kind": "gaussian_line", "center_hz": center, "fwhm_hz": fwhm, "height_per_s": height}
    return noise, spin_lock(random, center)


def lorentzian_under_spin_lock(random: np.random.Generator) -> tuple[dict, PulseSequence]:
    noise = {
        "kind": "lorentzian",
        "level_per_s": random.uniform(2e5, 1.5e6),
        "cutoff_hz": random.uniform(3e4, 2e5),
    }
    return noise, spin_lock(random, random.uniform(3e5, 1e6))


def pink_under_random_pulses(random: np.random.Generator) -> tuple[dict, PulseSequence]:
    noise = {"kind": "power_law", "level_per_s": random.uniform(2e4, 1e5), "reference_hz": 1e5}
    pulses = tuple(
        Pulse(start, random.uniform(0.3, 1) * np.pi, 100e-9, random.choice([0, 0.5]) * np.pi)
        for start in random.uniform(0, DURATION - 100e-9, random.integers(4, 20))
    )
    return noise | {"low_cutoff_hz": 1e4, "high_cutoff_hz": 3e6}, PulseSequence("train", DURATION, 1, pulses)


def line_under_wide_pulses(random: np.random.Generator) -> tuple[dict, PulseSequence]:
    limits, blocks = DriveLimits(min_width=random.uniform(2e-7, 5e-7)), int(random.integers(1, 3))
    train = standard_sequence("xy8", cycle=DURATION, order=blocks, limits=limits, name="train")
    center = 4 * blocks / DURATION * random.uniform(0.7, 1.3)
    return {
        "kind": "gaussian_line",
        "center_hz": center,
        "fwhm_hz": 1e5,
        "height_per_s": random.uniform(1e5, 5e5),
    }, train


FAMILIES = {
    "A line under spin locks (sizes the constants)": line_under_spin_lock,
    "A slow Lorentzian under spin locks": lorentzian_under_spin_lock,
    "1/f under random pulses": pink_under_random_pulses,
    "A line under XY8 with wide pulses": line_under_wide_pulses,
}


def missed(source: dict, train: PulseSequence, seed: int) -> np.ndarray:
    """Misses and their errors, in the settings where the claim outweighs the simulator's own error."""
    device = Device(noise=[source])
    noise = Noise.of(Given(lambda omega: device.spectrum(omega).real))
    response = Response([train], BINS).with_higher_orders(noise)
    rows = Readout().rows(response, response.generators(noise))[0]
    shared, own = response.truncation_errors(rows, noise)
    claimed = np.sqrt((shared[0] ** 2).sum(axis=-1) + own**2)
    exact = simulate([train], device, shots=0, traces=TRACES, seed=seed).grid("train")
    sampled = np.sqrt(exact.variance.ravel())
    telling = (claimed > sampled) & (claimed.max() < LOST)
    return np.array([rows.values[0] - exact.mean.ravel(), np.hypot(claimed, sampled)])[:, telling]


def main() -> None:
    print("| Noise and trains | Settings | Miss over claimed error, rms | Within 1.96 | Largest miss |")
    print("|---|---|---|---|---|")
    for name, family in FAMILIES.items():
        misses, errors = np.hstack([missed(*family(np.random.default_rng(k)), k) for k in range(CASES)])
        pulls = np.abs(misses / errors)
        figures = (
            f"{np.sqrt(np.mean(pulls**2)):.2f} | {np.mean(pulls < 1.96):.0%} | {np.abs(misses).max():.3f}"
        )
        print(f"| {name} | {len(pulls)} | {figures} |")


if __name__ == "__main__":
    main()
