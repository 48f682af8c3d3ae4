"""What the Ramsey trains of `auto` show that no fit could feel its way to: beats, and a far drift."""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.likelihoods.terms import Multiplet
from ccqns_lab.spectra.telegraph import telegraph_coherence

FEWEST_FOR_BEATS = 6
# A scan's coarse envelope errs by this share of the contrast. Below the second, a signal has fallen.
_ROUGHLY, _FALLEN = 0.05, 0.8
# A fluctuator's rate is first tried at these multiples of 1/T2.
_SWITCHES = np.array([0.3, 2.0])
# Two frequencies closer than this are more likely a fluctuator's, such as charge parity, than a nucleus's.
_LEAST_DOUBLET = 2e6 * np.pi
# Lines whose splitting times T2* is less do not revive the signal, and only give its fall another shape.
_RESOLVED = 6.0
# The χ² that a T2* must gain to be preferred to one that is e times shorter.
_PARSIMONY = 2.0
# In units of 1/T2*: how far the detuning is sought from the last round's, and how far it usually moves.
_SHIFTS, _USUAL_SHIFT = np.linspace(-25, 25, 501), 4.0


class Beats(NamedTuple):
    """`gain` is the χ² by which they do better than a plain decay."""

    multiplet: Multiplet
    detuning: float
    t2_star: float
    gain: float


class RamseyScan:
    """Each train's signal as a complex number, in units of the contrast."""

    def __init__(self, data: LadderLikelihood) -> None:
        self._look, rows = data.look, np.flatnonzero(data.precessing)
        _, first, owner = np.unique(data.point_of[rows], return_index=True, return_inverse=True)
        read = (data.value[rows] - data.look.offset) * data.reads[rows].conj() / data.look.contrast.value
        self.signal = (np.bincount(owner, read.real) + 1j * np.bincount(owner, read.imag)) / (
            np.bincount(owner) / 2
        )
        self.times, self.rounds = data.precessing[rows[first]], data.round_of[rows[first]]
        self.variances = data.variance[rows[first]] / data.look.contrast.value**2 + _ROUGHLY**2
        # Noise lengthens a short vector.
        self.lengths = np.sqrt(np.maximum(np.abs(self.signal) ** 2 - self.variances + _ROUGHLY**2, 0))

    @cached_property
    def fall(self) -> float:
        """When the signal first falls, which is within a radian or two of any beat."""
        return self.times[self.lengths + 2 * np.sqrt(self.variances) < _FALLEN].min(initial=self.times.max())

    def fluctuator(self, echo: float) -> tuple[Floats, float]:
        """The values of the one that suits the lengths of the Bloch vectors best, and the detuning."""
        times, pulses, fall = self.times, np.zeros(len(self.times), int), self.fall
        envelopes, trials = np.exp(-times / echo * np.array([[0.0], [0.5], [1.0]])), []
        logs = np.arange(np.log(0.1 / fall), np.log(1.5 / fall), np.clip(fall / times.max() / 2, 0.007, 0.05))
        for values in product(logs, np.log(_SWITCHES / echo), [0.0]):
            beat = np.abs(telegraph_coherence(np.array(values), pulses, times))
            trials.append((self._misses(envelopes * beat).min(), values))
        best = np.array(min(trials)[1])
        return best, self._detuning(telegraph_coherence(best, pulses, times))

    def hyperfine(self) -> Beats:
        """The doublet or triplet that suits those lengths best."""
        stars = self.fall * np.geomspace(0.5, 100, 25)
        envelopes = np.exp(-((self.times / stars[:, None]) ** 2))
        plain = self._misses(np.vstack([envelopes, np.exp(-self.times / stars[:, None])])).min()
        splittings, trials = np.geomspace(0.3, 4, 900) / self.fall, []
        for lines in (2, 3):
            beats = np.cos(
                splittings[:, None, None] * np.outer(self.times, Multiplet(lines, 1.0).offsets)
            ).mean(-1)
            misses = self._misses(np.abs(beats)[:, None] * envelopes)
            misses[(splittings < _LEAST_DOUBLET) & (lines == 2)] = np.inf
            misses[np.outer(splittings, stars) < _RESOLVED] = np.inf
            # One late reading that noise has raised must not make for a long T2*.
            place, star = np.unravel_index((misses + _PARSIMONY * np.log(stars)).argmin(), misses.shape)
            detuning = self._detuning(beats[place] * envelopes[star])
            trials.append(
                Beats(
                    Multiplet(lines, float(splittings[place])),
                    detuning,
                    float(stars[star]),
                    plain - misses.min(),
                )
            )
        return max(trials, key=lambda beats: beats.gain)

    def drift(self, envelope: Floats, detuning: float, star: float) -> tuple[dict[int, float], float]:
        """Each round's detuning less this one, and the χ² that they gain under this real envelope."""
        shifts, last, gain = {}, 0.0, 0.0
        for number in np.unique(self.rounds):
            own = np.where(self.rounds == number, envelope, 0)
            gains = 2 * self._agreement(own, detuning + last + _SHIFTS / star)
            best = int((gains - (_SHIFTS / _USUAL_SHIFT) ** 2).argmax())
            gain += gains[best] - 2 * self._agreement(own, np.array([detuning]))[0]
            shifts[int(number)] = last = last + _SHIFTS[best] / star
        return shifts, gain

    def _misses(self, lengths: Floats) -> Floats:
        return ((self.lengths - lengths) ** 2 / self.variances).sum(axis=-1)

    def _detuning(self, envelope: Floats) -> float:
        detunings = self._look.mean_detuning + np.linspace(-1, 1, 2001) / self.fall
        return float(detunings[self._agreement(envelope, detunings).argmax()])

    def _agreement(self, envelope: Floats, detunings: Floats) -> Floats:
        return (
            np.exp(-1j * np.outer(detunings, self.times)) @ (envelope * self.signal / self.variances)
        ).real
