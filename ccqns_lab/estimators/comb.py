"""Frequency-comb spectroscopy and its adaptive resampling, after arXiv:2604.07682."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ccqns_lab.control.frame import is_periodic
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.forward.comb import TOOTH_TOLERANCE, comb_matrix, tooth_shares

FINEST = 8
"""Resampling divides the comb spacing by at most this."""

FEWEST_POINTS = 3
# Shares of a filter's weight: what counts as sampling a harmonic, and as resampling a frequency.
_SAMPLED, _DOMINANT = 0.08, 0.5
_SMALLEST_SINGULAR_VALUE = 0.04
# Rounded areas may leave this rotation a cycle, which moves the teeth by under 1% of their spacing.
_NET_ROTATION = 0.05


class NoComb(InputError):
    """The measured sequences form no comb that can be inverted."""


@dataclass(frozen=True)
class Resample:
    """A sequence with a longer cycle, whose filter lies at `position`·ω_h."""

    sequence: PulseSequence
    position: float


@dataclass(frozen=True, eq=False)
class Comb:
    """A base comb and the sequences that resample it.

    Attributes:
        channels: The decay channel that gives Re S̃⁽⁺⁾, and the rotation channel that gives Im S̃⁽⁺⁾.
        real: The harmonics at which the base sequences give Re S̃⁽⁺⁾.
        imaginary: Those at which they give Im S̃⁽⁺⁾. Empty if they give none, as ideal π pulses do.
    """

    cycle: float
    base: tuple[PulseSequence, ...]
    channels: tuple[str, str]
    real: Floats
    imaginary: Floats
    resamples: tuple[Resample, ...]

    @property
    def fundamental(self) -> float:
        return 2 * np.pi / self.cycle

    @property
    def sequences(self) -> tuple[PulseSequence, ...]:
        return (*self.base, *(resample.sequence for resample in self.resamples))

    @property
    def duration(self) -> float:
        return float(np.median([each.duration for each in self.base]))

    @property
    def positions(self) -> Floats:
        return np.unique([resample.position for resample in self.resamples])


def find_comb(sequences: Sequence[PulseSequence], channels: tuple[str, str]) -> Comb:
    """The comb of the most common cycle time. Cycles that divide it join in, and multiples resample it."""
    periodic = [
        sequence
        for sequence in sequences
        if not sequence.purpose.is_holdout and is_periodic(sequence, tolerance=_NET_ROTATION)
    ]
    planned = [each for each in periodic if each.purpose.round == 0]
    cycles = Counter(each.cycle for each in planned if each.repetitions > 1)
    if not cycles:
        raise NoComb(
            "A comb needs sequences that repeat a cycle whose areas sum to a multiple of 2π, but none does."
        )
    cycle = max(cycles, key=lambda cycle: (cycles[cycle], cycle))
    base = tuple(each for each in planned if _is_whole(cycle / each.cycle) and each.duration > 1.5 * cycle)
    fundamental = 2 * np.pi / cycle
    harmonics = np.arange(min(2 * len(base) + 1, caps.HARMONICS), dtype=float)
    decay = _shares(base, harmonics * fundamental, channels[0]).real
    real = _solvable(decay, harmonics)
    if len(real) < FEWEST_POINTS:
        raise NoComb(
            f"A comb must sample at least {FEWEST_POINTS} harmonics, but the {len(base)} sequences with a "
            f"cycle of {cycle * 1e9:g} ns give a G that is singular beyond {len(real)}."
        )
    positive = real[real > 0]
    imaginary = _solvable(_shares(base, positive * fundamental, channels[1]).imag, positive)
    found = (_resample(each, cycle, real) for each in periodic if each not in base)
    resamples = tuple(each for each in found if each is not None)
    return Comb(cycle, base, channels, real, imaginary if len(imaginary) > 1 else imaginary[:0], resamples)


def _shares(sequences: Sequence[PulseSequence], omega: Floats, channel: str) -> np.ndarray:
    durations = np.array([sequence.duration for sequence in sequences])
    return comb_matrix(sequences, omega, channel) / (2 * durations[:, None])


def _solvable(shares: Floats, harmonics: Floats) -> Floats:
    """The longest run of sampled harmonics, from the lowest, whose columns are independent."""
    sampled = np.flatnonzero(np.linalg.norm(shares, axis=0) > _SAMPLED)
    wide_gaps = np.flatnonzero(np.diff(harmonics[sampled]) > 2)
    low, high = 0, min(len(shares), len(sampled), *(wide_gaps + 1))
    # Adding a column can only lower the smallest singular value, so the run's end is found by bisection.
    while low < high:
        middle = (low + high + 1) // 2
        if np.linalg.svd(shares[:, sampled[:middle]], compute_uv=False)[-1] > _SMALLEST_SINGULAR_VALUE:
            low = middle
        else:
            high = middle - 1
    return harmonics[sampled[:low]]


def _resample(sequence: PulseSequence, cycle: float, sampled: Floats) -> Resample | None:
    multiple = round(sequence.cycle / cycle)
    if not _is_whole(sequence.cycle / cycle) or FINEST % multiple:
        return None
    teeth = np.arange(int(sampled[-1]) * multiple, dtype=np.float64)
    shares = tooth_shares(sequence, teeth * sequence.fundamental)
    position = float(shares.argmax() / multiple)
    return Resample(sequence, position) if shares.max() > _DOMINANT and position not in sampled else None


def _is_whole(ratio: float) -> bool:
    return abs(ratio - round(ratio)) < TOOTH_TOLERANCE * ratio
