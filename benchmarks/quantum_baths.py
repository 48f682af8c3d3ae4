"""What the benchmarks of the targets `quantum` and `bispectrum` share: baths with spectra in closed form."""

import argparse
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ccqns_lab import AnalysisOptions, Count, Expectation, Measurements, PulseSequence, Result, analyze
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.options import Target
from ccqns_lab.core.parallel import ordered_map
from ccqns_sim import Device, simulate

Columns = dict[str, tuple[list[str], str]]
"""The quantities and the estimator under each heading."""

SHOTS = 10**6
FUNDAMENTAL = 2 * np.pi / 960e-9
FLAWS = {"detuning_hz": 15e3, "read_1_given_0": 0.02, "read_0_given_1": 0.06}


@dataclass(frozen=True)
class Bath:
    """B = (β² − v)(σx + σz) on a polarised bath qubit, or β² − v alone if `splitting` is None.

    β is an Ornstein–Uhlenbeck process of variance v. Its rate and the splitting are in units of ω_h.
    """

    rate: float
    splitting: float | None = None
    polarization: float = 1.0
    variance: float = 2e5

    def __str__(self) -> str:
        if self.splitting is None:
            return f"γ={self.rate:g}, classical"
        return f"γ={self.rate:g}, ω_b={self.splitting:g}, p={self.polarization:g}"

    def device(self, **flaws: Any) -> Device:
        noise = {
            "kind": "squared_ou",
            "variance_rad_per_s": self.variance,
            "rate_per_s": self.rate * FUNDAMENTAL,
        }
        tables: dict[str, Any] = {"noise": [noise], **flaws}
        if self.splitting is not None:
            frequency = self.splitting * FUNDAMENTAL / (2 * np.pi)
            tables["bath_qubit"] = {
                "frequency_hz": frequency,
                "polarization": self.polarization,
                "coupling": [1, 0, 1],
            }
        return Device(**tables)

    def spectrum(self, name: str, omega: Floats) -> Complexes:
        if name == "s_plus":
            return 4 * self.variance**2 * (self._line(omega) + sum(self._sidebands(omega)) / 2)
        if name == "s_minus":
            return 2 * self.variance**2 * self.polarization * np.subtract(*self._sidebands(omega))
        triad = np.column_stack([omega, -omega.sum(axis=1)]).T
        if name == "s_zzz":
            return np.mean(
                [self.spectrum("s_xzz", np.roll(triad, turn, 0)[:2].T) for turn in range(3)], axis=0
            )
        later = self.spectrum("s_plus", triad[0])
        return 4 * self.variance * self.polarization * later * (self._line(-triad[1]) + self._line(-triad[2]))

    def _line(self, omega: Floats) -> Complexes:
        return 1 / (2 * self.rate * FUNDAMENTAL + 1j * omega)

    def _sidebands(self, omega: Floats) -> list[Complexes]:
        if self.splitting is None:
            return [0j * omega] * 2
        return [self._line(omega - sign * self.splitting * FUNDAMENTAL) for sign in (1, -1)]


@dataclass(frozen=True)
class Jumping(Bath):
    """Telegraph noise in place of β² − v, with the same spectrum."""

    def __str__(self) -> str:
        return f"Telegraph, {super().__str__()}"

    def device(self, **flaws: Any) -> Device:
        rates = {"amplitude_rad_per_s": np.sqrt(2) * self.variance, "rate_per_s": 2 * self.rate * FUNDAMENTAL}
        return Device(noise=[{"kind": "telegraph", **rates}], bath_qubit=super().device().bath_qubit, **flaws)


@dataclass(frozen=True)
class Defect(Bath):
    """B = √2·v·σx on a two-level defect that relaxes to its polarisation, and dephases at 2γ as it does."""

    def __str__(self) -> str:
        return f"Damped defect, {super().__str__()}"

    def device(self, **flaws: Any) -> Device:
        half, coupling = (
            (self.splitting or 0) * FUNDAMENTAL / (4 * np.pi),
            np.sqrt(2) * self.variance / (2 * np.pi),
        )
        upper, rate = (1 + self.polarization) / 2, 4 * self.rate * FUNDAMENTAL
        bath = {
            "hamiltonian_hz": [[half, 0], [0, -half]],
            "coupling_hz": [[0, coupling], [coupling, 0]],
            "state": [[upper, 0], [0, 1 - upper]],
            "dissipators": [
                {"rate_per_s": rate * upper, "operator": [[0, 1], [0, 0]]},
                {"rate_per_s": rate * (1 - upper), "operator": [[0, 0], [1, 0]]},
            ],
        }
        return Device(bath=bath, **flaws)

    def spectrum(self, name: str, omega: Floats) -> Complexes:
        return super().spectrum(name, omega) - (name == "s_plus") * 4 * self.variance**2 * self._line(omega)


REFERENCE_BATH = Bath(1, 3, -0.8)
QUANTUM_BATHS = (
    REFERENCE_BATH,
    Bath(0.6, 2, 0.6),
    Bath(1.5, 4, 0.9),
    Bath(0.8, 5, -0.5),
    Bath(1.3, 1.5, -0.7),
)
OTHER_BATHS = (Jumping(1, 3, -0.8), Jumping(0.6, 2, 0.6), Defect(0.5, 3, -0.8), Defect(0.25, 4.5, 0.6))


def draw(exact: Measurements, shots: int, seed: int) -> Measurements:
    """Counts from exact expectations, so that one simulation serves many seeds."""
    rows = [row for row in exact.rows if isinstance(row, Expectation)]
    ones = np.random.default_rng(seed).binomial(
        shots, np.clip([(1 - row.expectation) / 2 for row in rows], 0, 1)
    )
    return Measurements(
        Count(row.sequence, row.prepare, row.measure, shots, int(n))
        for row, n in zip(rows, ones, strict=True)
    )


def score(result: Result, bath: Bath, quantities: list[str], estimator: str) -> tuple[float, float]:
    """The relative L2 error over the comb points, and the share of 95% intervals that hold the truth."""
    columns = []
    for quantity in quantities:
        found = result.spectrum(quantity, estimator)
        harmonics = found.omega.reshape(len(found.omega), -1) / FUNDAMENTAL
        on_comb = ((np.abs(harmonics - harmonics.round()) < 1e-6) & (harmonics < 7.5)).all(axis=1)
        truth = bath.spectrum(quantity[3:], found.omega)
        columns.append(
            np.array([truth.real if quantity[0] == "r" else truth.imag, found.value, found.stderr])[
                :, on_comb
            ]
        )
    truth, value, stderr = np.hstack(columns)
    held = np.abs(value - truth) < 1.96 * stderr
    return float(np.linalg.norm(value - truth) / np.linalg.norm(truth)), float(held[stderr > 1e-6].mean())


def gaussian_device(generator: np.random.Generator, flaws: dict[str, float]) -> Device:
    """Random Lorentzian noise on a qubit with a random detuning."""
    noise = {
        "kind": "lorentzian",
        "level_per_s": generator.uniform(1e4, 1e5),
        "cutoff_hz": generator.uniform(1e6, 4e6),
    }
    return Device(**{**flaws, "noise": [noise], "detuning_hz": generator.uniform(-5e4, 5e4)})


@dataclass(frozen=True)
class Bench:
    """One target on one set of sequences. Each method prints rows of a Markdown table."""

    target: Target
    sequences: list[PulseSequence]
    client: Any

    def results(self, device: Device, seeds: Iterable[int]) -> list[Result]:
        exact = simulate(self.sequences, device, shots=0, reference=True, client=self.client)
        work = partial(_analyze, self.sequences, exact, self.target)
        return list(ordered_map(work, seeds, client=self.client))

    def accuracy(self, label: str, bath: Bath, columns: Columns, seeds: int, **flaws: float) -> None:
        """The worst error over the seeds in each column, and how often the 95% intervals hold the truth."""
        results = self.results(bath.device(**flaws), range(seeds))
        scores = np.array([[score(each, bath, *column) for column in columns.values()] for each in results])
        errors = [f"{error:.1%}" for error in scores[..., 0].max(axis=0)]
        print_row(label, *errors, f"{scores[..., 1].mean():.0%}")

    def false_alarms(self, label: str, devices: list[Device]) -> None:
        """One run on each device, none of which has the signal."""
        checks = [
            check for seed, each in enumerate(devices) for check in self.results(each, [seed])[0].checks
        ]
        findings = [check.figures for check in checks if "detected" in check.figures]
        called, worst = (
            sum(each["detected"] for each in findings),
            max(each["significance_sigma"] for each in findings),
        )
        print_row(label, f"{called:.0f} of {len(devices)}", f"{worst:.1f}σ")


def _analyze(sequences: list[PulseSequence], exact: Measurements, target: Target, seed: int) -> Result:
    return analyze(sequences, draw(exact, SHOTS, seed), AnalysisOptions(target=target))


def print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))


def arguments(description: str | None, *, seeds: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=seeds, help="runs on each bath")
    parser.add_argument(
        "--alarms", type=int, default=20, help="runs on each kind of noise without the signal"
    )
    parser.add_argument("--scheduler", help="address of a Dask scheduler")
    return parser.parse_args()
