"""Sequences for the bispectrum."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import fft
from scipy.optimize import minimize

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.core.parallel import ordered_map, serial_algebra
from ccqns_lab.design.appraisal import AMPLITUDE_ERROR, leakage
from ccqns_lab.design.bispectrum_search import Objective, Slots, Symmetry, symmetrise
from ccqns_lab.design.result import Design
from ccqns_lab.estimators.coefficients import channel_rows
from ccqns_lab.forward.bispectrum import CHANNELS, WORDS, Grid, sequence_count
from ccqns_lab.forward.cumulants import cumulant_kernels
from ccqns_lab.forward.train import Train
from ccqns_lab.spectra.cumulants import LagBasis

_FAMILIES: tuple[Symmetry, ...] = ("mirrored", "mirrored", "anti-mirrored")
_STARTS, _TRIAL_STEPS, _STEPS = 2, 40, 260
_SAMPLES_PER_PULSE = 4
# These turn once in each cycle, which lets the analysis measure the drive's amplitude error.
_WINDING = (0, 3, 6)
_AREA_PENALTY, _AREA_MARGIN = 0.1, 0.985
# An amplitude error grows with the swing of φ.
_SWING_PENALTY = 0.01
_CONDITION_GOAL = 20.0
_NOMINAL_DECAY = 0.3


@serial_algebra
def design_bispectrum(
    harmonics: int,
    *,
    cycle: float,
    repetitions: int,
    limits: DriveLimits,
    seed: int | None,
    shots: int,
    client: Any = None,
) -> Design:
    """Mirrored and anti-mirrored trains that measure S̃_zzz and S̃_xzz where all |k_i| < `harmonics`."""
    if harmonics < 2:
        raise InputError(f"A bispectrum needs at least 2 harmonics, but harmonics is {harmonics}.")
    caps.require_at_most("The number of harmonics of a bispectrum", harmonics, caps.BISPECTRUM_HARMONICS)
    slots = Slots.within(cycle, harmonics, limits)
    search = _Search(slots, harmonics)
    starts = [search.start(generator) for generator in np.random.default_rng(seed).spawn(_STARTS)]
    trials = ordered_map(partial(search.descend, steps=_TRIAL_STEPS), starts, client=client)
    leading = min(trials, key=lambda trial: trial[0])[1]
    # A step's cost grows as the cube of the harmonics.
    _, best = search.descend(leading, steps=min(_STEPS, 4 * _STEPS // harmonics))
    sequences = tuple(
        slots.sequence(f"b{index}", angle, repetitions) for index, angle in enumerate(search.angles(best), 1)
    )
    return _describe(sequences, Grid(sequences[0].fundamental, harmonics), shots, slots.binding)


class _Search:
    """Gradient descent on the angles at the pulses' edges, of all sequences at once."""

    def __init__(self, slots: Slots, harmonics: int) -> None:
        self._harmonics, self._max_area = harmonics, slots.max_area
        samples = fft.next_fast_len(_SAMPLES_PER_PULSE * max(len(slots.starts), 8 * harmonics))
        self._objective, self._to_phi = Objective(harmonics, samples), slots.angle_matrix(samples)
        self._ramps = np.zeros((sequence_count(harmonics), len(self._to_phi)))
        if slots.max_area * len(slots.starts) > 4 * np.pi:
            self._ramps[list(_WINDING)] = np.linspace(0, 2 * np.pi, len(self._to_phi))

    def start(self, generator: np.random.Generator) -> Floats:
        """Random tones in the band, and a fast zigzag that parks some of the filter above it."""
        count, edges = self._ramps.shape
        tones = np.exp(2j * np.pi * np.outer(np.arange(self._harmonics), np.linspace(0, 1, edges)))
        smooth = (generator.normal(size=(count, 2 * self._harmonics)).view(complex) @ tones).real
        zigzag = generator.normal(size=(count, 1)) * (-1) ** np.arange(edges)
        rough = 0.5 * zigzag + 0.15 * generator.normal(size=(count, edges))
        return 1.4 * (smooth / np.sqrt(self._harmonics) + rough) * min(1, self._max_area / 2)

    def angles(self, free: Floats) -> Floats:
        return self._project(free) + self._ramps

    def descend(self, free: Floats, *, steps: int) -> tuple[float, Floats]:
        options = {"maxiter": steps, "ftol": 0, "gtol": 0}
        found = minimize(self._cost, free.ravel(), jac=True, method="L-BFGS-B", options=options)
        return found.fun, found.x

    def _project(self, angles: Floats) -> Floats:
        angles = angles.reshape(self._ramps.shape).copy()
        for index, symmetry in enumerate(_FAMILIES):
            members = slice(index, None, len(_FAMILIES))
            angles[members] = symmetrise(angles[members], symmetry)
        return angles

    def _cost(self, free: Floats) -> tuple[float, Floats]:
        angles = self.angles(free)
        value, by_phi = self._objective(angles @ self._to_phi)
        areas, bound = np.diff(angles), _AREA_MARGIN * self._max_area
        excess = (areas - np.clip(areas, -bound, bound)) / bound
        swing = angles - angles.mean(axis=1, keepdims=True)
        value += _AREA_PENALTY * (excess**2).sum() + _SWING_PENALTY * (swing**2).mean()
        gradient = by_phi @ self._to_phi.T + 2 * _SWING_PENALTY * swing / swing.size
        gradient -= 2 * _AREA_PENALTY / bound * np.diff(excess, prepend=0, append=0)
        return value, self._project(gradient).ravel()


class _Nominal:
    """Squared Gaussian noise β² − v, where β has the rate ω_h and free evolution decays by a set amount."""

    def __init__(self, like: PulseSequence) -> None:
        rate = 2 * like.fundamental
        variance = np.sqrt(_NOMINAL_DECAY * rate / (8 * like.duration))
        self._size, self._basis = 16 * variance**3 / rate, LagBasis(rate, np.array([rate]))

    def unknowns(self, grid: Grid) -> Floats:
        return self._size * grid.readout(self._basis.spectrum, self._basis.spectrum)[:, 0]

    def signals(self, sequences: Sequence[PulseSequence], amplitude_error: float = 0.0) -> Floats:
        """Both channels of each train, shape (2, trains)."""
        trains = [Train.of(sequence, amplitude_error=amplitude_error) for sequence in sequences]
        kernels = np.stack([cumulant_kernels(self._basis, train, ["++"])[0] for train in trains])
        return self._size * channel_rows(kernels, CHANNELS).reshape(len(CHANNELS), -1)


def _describe(sequences: tuple[PulseSequence, ...], grid: Grid, shots: int, binding: str | None) -> Design:
    """The figures of the plain comb, on the nominal noise."""
    noise, matrix = _Nominal(sequences[0]), grid.matrix(sequences)
    solver, nominal = np.linalg.pinv(matrix), noise.unknowns(grid)
    stderr = np.linalg.norm(solver, axis=1) * np.exp(_NOMINAL_DECAY) / np.sqrt(2 * shots)
    plain, skewed = (solver @ noise.signals(sequences, error).ravel() for error in (0.0, AMPLITUDE_ERROR))
    matrices = grid.labelled(matrix, sequences)
    leaks = np.array([leakage(sequence, grid.harmonics) for sequence in sequences])
    figures = {f"condition_{word}": matrix.condition for word, matrix in zip(WORDS, matrices, strict=True)}
    figures["mean_leakage"] = float(leaks.mean())
    figures["peak_rabi_mhz"] = max(sequence.peak_rabi() for sequence in sequences) / 2e6 / np.pi
    for kind, error in {
        "shot_error": stderr,
        "comb_bias": plain - nominal,
        "amplitude_error": skewed - plain,
    }.items():
        for word, part, whole in zip(WORDS, grid.split(error), grid.split(nominal), strict=True):
            figures[f"{kind}_s_{word}"] = float(np.linalg.norm(part) / np.linalg.norm(whole))
    cause = f"The limit {binding} binds." if binding else "Another seed may do better."
    return Design(
        target="bispectrum",
        sequences=sequences,
        figures=figures,
        matrices=matrices,
        leakage=leaks,
        expected=grid.spectra("comb", nominal, stderr),
        warnings=tuple(
            f"{matrix.label} has the condition number {matrix.condition:.3g}, above "
            f"{_CONDITION_GOAL:g}. {cause}"
            for matrix in matrices
            if matrix.condition > _CONDITION_GOAL
        ),
    )
