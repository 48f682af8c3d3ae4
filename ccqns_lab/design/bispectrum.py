"""Sequences for the bispectrum."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import fft
from scipy.optimize import minimize

from ccqns_lab import caps
from ccqns_lab.arrays import Complexes, Floats
from ccqns_lab.bispectrum.projections import CHANNELS, WORDS, Grid, sequence_count
from ccqns_lab.blas import serial_algebra
from ccqns_lab.control.filters import cycle_filter
from ccqns_lab.control.limits import DriveLimits
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.cumulants.basis import LagBasis
from ccqns_lab.cumulants.comb import channel_rows
from ccqns_lab.design.bispectrum_families import Slots, Symmetry, symmetrise
from ccqns_lab.design.bispectrum_objective import Objective
from ccqns_lab.design.result import Design
from ccqns_lab.errors import InputError
from ccqns_lab.parallel import ordered_map
from ccqns_lab.response.train import Train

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
    best = search.descend(min(trials, key=lambda trial: trial[0])[1], steps=_STEPS * 4 // max(harmonics, 4))[
        1
    ]
    sequences = tuple(
        slots.sequence(f"b{index + 1}", angles, repetitions)
        for index, angles in enumerate(search.angles(best))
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


def _describe(sequences: tuple[PulseSequence, ...], grid: Grid, shots: int, binding: str | None) -> Design:
    """The figures of the plain comb, for squared Gaussian noise whose correlations last a radian of ω_h."""
    rate, duration = 2 * grid.fundamental, sequences[0].duration
    variance = np.sqrt(_NOMINAL_DECAY * rate / (8 * duration))
    size = 32 * variance**3 / (2 * rate)
    basis = LagBasis(rate, np.array([rate]))
    nominal = size * grid.readout(basis.spectrum, basis.spectrum)[:, 0]

    matrix = grid.matrix(sequences)
    solver = np.linalg.pinv(matrix)
    stderr = np.linalg.norm(solver, axis=1) * np.exp(_NOMINAL_DECAY) / np.sqrt(2 * shots)
    shift = size * solver @ (_signals(sequences, basis, 0.01) - _signals(sequences, basis, 0.0))
    matrices, leakage = (
        grid.labelled(matrix, sequences),
        np.array([_leakage(each, grid) for each in sequences]),
    )
    figures = {
        "peak_rabi_mhz": max(each.peak_rabi() for each in sequences) / 2e6 / np.pi,
        "leakage": leakage.max(),
    }
    for word, each, *parts in zip(WORDS, matrices, *map(grid.split, (nominal, stderr, shift)), strict=True):
        whole, noise, moved = map(np.linalg.norm, parts)
        figures |= {
            f"condition_{word}": each.condition,
            f"shot_error_s_{word}": noise / whole,
            f"amplitude_error_s_{word}": moved / whole,
        }
    cause = f"The limit {binding} binds." if binding else "Another seed may do better."
    return Design(
        target="bispectrum",
        sequences=sequences,
        figures={name: float(value) for name, value in figures.items()},
        matrices=matrices,
        leakage=leakage,
        expected=grid.spectra("comb", nominal, stderr),
        warnings=tuple(
            f"The condition number of {each.label} is {each.condition:.3g}, above {_CONDITION_GOAL:g}. {cause}"
            for each in matrices
            if each.condition > _CONDITION_GOAL
        ),
    )


def _signals(sequences: Sequence[PulseSequence], basis: LagBasis, amplitude_error: float) -> Floats:
    trains = [Train.of(each, amplitude_error=amplitude_error) for each in sequences]
    return channel_rows(np.stack([basis.kernels(each, ["++"])[0] for each in trains]), CHANNELS)[:, 0]


def _leakage(sequence: PulseSequence, grid: Grid) -> float:
    inside: Complexes = cycle_filter(
        sequence, grid.fundamental * np.arange(1 - grid.harmonics, grid.harmonics)
    )[2]
    train = Train.of(sequence)
    return float(1 - np.linalg.norm(inside / sequence.cycle) ** 2 * sequence.duration / train.moment[2, 2])
