"""The likelihood of records against time: Whittle's, on periodograms with their exact expectation."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation, median_filter
from scipy.special import gammaincc, gammainccinv

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.timed import PairShotRecord, Record
from ccqns_lab.likelihoods.base import Likelihood, Linearisation
from ccqns_lab.likelihoods.demodulation import FEWEST_SHOTS, FEWEST_VALUES, series_of
from ccqns_lab.likelihoods.periodogram import Periodogram, periodograms
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.noise import Noise
from ccqns_lab.spectra.pair import QUBITS, of_qubit
from ccqns_lab.spectra.priors import Prior

_BIN_STEP, _BELOW_RESOLUTION = 0.015, 30
# The bins of a periodogram lie about this share of their frequency apart.
_RELATIVE_RESOLUTION = 0.06
_SPARSE = 0.7
_ALIASED = (
    "The record cannot tell its spectrum from the noise above {:.3g} Hz, which folds back, nor from the "
    "error "
    "of each measured frequency. Both are taken as absent."
)
FOLDED = "The record has a peak near {:.4g} Hz. A faster line would fold back like that, so it is not listed."
# A peak is judged against the median of so many bins. One that chance makes more often passes for no line.
_NEIGHBOURS, _BY_CHANCE = 11, 1e-3


class NothingRecorded(InputError):
    """No part of the records gives a periodogram."""


class RecordLikelihood(Likelihood):
    """A row expects gain·(kernel·S) + floor. The floor holds the shot noise, and what folds back.

    Args:
        alone: Whether no other data enter the fit. Frequencies then get no floor, as nothing could tell it.

    Attributes:
        doubts: What was left out or assumed.
    """

    channel = DEPHASING
    is_slow = True
    spans_decades = True
    source, tolerance = "record", 2.0

    def __init__(self, records: Sequence[Record], *, alone: bool) -> None:
        if any(isinstance(record, PairShotRecord) for record in records):
            raise InputError("Timed shots of a pair must be analysed for the target `cross`, but are not.")
        self.doubts: list[str] = []
        series = [
            each for record in records for each in series_of(record, self.doubts) if np.ptp(each.values)
        ]
        found = [(index, level) for index, curve in enumerate(series) for level in periodograms(curve)]
        if not found:
            raise NothingRecorded(
                f"A record must hold {FEWEST_VALUES} frequencies in a row that vary, or {FEWEST_SHOTS} "
                "shots of one "
                f"wait that show a fringe, but none does. {' '.join(self.doubts)}".strip()
            )
        levels, sizes = [level for _, level in found], [len(level.omega) for _, level in found]
        self.omega, self.density = (
            np.concatenate([getattr(level, name) for level in levels]) for name in ("omega", "density")
        )
        self.density = self.density.clip(1e-30 * self.density.max())
        self.shape, self.series = (
            np.repeat([level.shape for level in levels], sizes),
            np.repeat([k for k, _ in found], sizes),
        )
        resolution, nyquist = self.omega.min() / 1.5, max(np.pi / level.period for level in levels)
        edges = np.exp(
            np.arange(np.log(resolution / _BELOW_RESOLUTION), np.log(nyquist) + 2 * _BIN_STEP, _BIN_STEP)
        )
        self.bins = FrequencyBins(np.append(0, edges), resolution, float(self.omega.max()))
        self._kernel = np.vstack([level.kernel(self.bins, series[index].wait) for index, level in found])
        self._chances = np.concatenate(list(map(_chances, levels)))
        self._folded = np.zeros(len(self.omega), dtype=bool)
        self.typical_resolution, self.most_lines = resolution, len(self.omega) // 12
        self.groups = {
            f"record {index + 1}": self.series == index for index in np.unique(self.series).tolist()
        }

        floors = [
            np.repeat([level.white * (owner == index) for owner, level in found], sizes)
            for index in np.unique(self.series).tolist()
            if series[index].wait or not alone
        ]
        # Cells that bursts fill only in part let the noise between the bursts fold back.
        sparse = [k for k, level in enumerate(levels) if level.span < _SPARSE * level.size]
        floors += [np.repeat(np.arange(len(levels)) == k, sizes) * 1.0 for k in sparse]
        self.floors = np.reshape(floors, (len(floors), len(self.omega))).T
        self.highest_floors = np.array(
            [np.median((self.density / floor.clip(1e-30))[floor > 0][:64]) for floor in floors]
        )
        self.static_priors = ()
        self.nuisance_priors = (
            Prior.independent(
                [f"record.log_gain{k}" for k in range(len(series))],
                0,
                [2 * curve.gain_std + 1e-4 for curve in series],
            ),
            *(
                Prior.independent([f"record.floor{k}"], 0, 2 * size, lower=0)
                for k, size in enumerate(self.highest_floors)
            ),
        )
        self._gains = len(series)
        if alone and not all(curve.wait for curve in series):
            self.doubts.append(_ALIASED.format(nyquist / (2 * np.pi)))

    def signal_and_floor(self, noise: Noise, nuisance: Floats) -> tuple[Floats, Floats]:
        signal = np.exp(nuisance[self.series]) * (self._kernel @ self._spectrum(noise)[0])
        return signal, self.floors @ nuisance[self._gains :]

    def linearise(self, noise: Noise, nuisance: Floats) -> Linearisation:
        """The residuals are deviances, so their squares add up to Whittle's likelihood."""
        signal, floor = self.signal_and_floor(noise, nuisance)
        expected = signal + floor + 1e-300
        excess = np.clip(self.density / expected, 1e-100, 1e100)
        deviance = np.sign(excess - 1) * np.sqrt(2 * np.maximum(excess - 1 - np.log(excess), 0))
        slope = np.divide(excess - 1, deviance, out=np.ones(self.rows), where=np.abs(deviance) > 1e-4)
        scale = np.sqrt(self.shape) * ~self._folded
        weight = scale * slope / expected
        gain = (weight * np.exp(nuisance[self.series]))[:, None]

        def derivatives() -> Floats:
            by_gain = (weight * signal)[:, None] * (self.series[:, None] == np.arange(self._gains))
            return np.hstack(
                [gain * (self._kernel @ self._spectrum(noise)[1]), by_gain, weight[:, None] * self.floors]
            )

        def along_boxes(channel: Channel, low: Floats, high: Floats) -> Floats:
            return gain * (channel == self.channel) * self.bins.integrate(self._kernel, low, high)

        return Linearisation(scale * deviance, derivatives, along_boxes)

    def reweighted(self, noise: Noise, nuisance: Floats) -> RecordLikelihood:
        """Without the peaks of a series that is too slow for one of the lines.

        No train fixes a line's frequency well enough to say where it and its harmonics fold back to.
        """
        fastest, new = max((noise.line(k)[0] for k in range(len(noise.lines))), default=0), copy(self)
        too_slow = np.setdiff1d(self.series, self.series[self.omega > fastest])
        new._folded = binary_dilation(self._chances < _BY_CHANCE) & np.isin(self.series, too_slow)
        return new

    @property
    def warnings(self) -> list[str]:
        clear = self._folded & (self._chances < _BY_CHANCE / len(self.omega))
        highest = self.omega[(self.density * clear).argmax()] / (2 * np.pi)
        return self.doubts + [FOLDED.format(highest)] * bool(clear.any())

    def at(self, omega: float) -> RecordLikelihood:
        near = copy(self)
        near.typical_resolution = max(self.bins.resolution, _RELATIVE_RESOLUTION * omega)
        return near

    def usual_weight(self, center: Floats, fwhm: Floats, level: float) -> Floats:
        order = np.argsort(self.omega)
        return fwhm * np.interp(center, self.omega[order], self.density[order])

    def _spectrum(self, noise: Noise) -> tuple[Floats, Floats]:
        return noise.on_bins(self.bins)


class QubitRecordLikelihood(RecordLikelihood):
    """The records of one qubit of a pair, under the noise model of the pair."""

    def __init__(self, records: Sequence[Record], qubit: int) -> None:
        super().__init__(records, alone=False)
        self.channel, self._qubit, prefix = QUBITS[qubit], qubit, f"qubit{qubit}."
        self.groups = {f"qubit {qubit}'s {name}": rows for name, rows in self.groups.items()}
        self.nuisance_priors = tuple(
            replace(prior, names=tuple(prefix + name for name in prior.names))
            for prior in self.nuisance_priors
        )

    def _spectrum(self, noise: Noise) -> tuple[Floats, Floats]:
        own, matrix = of_qubit(noise, self._qubit)
        spectrum, jacobian = own.on_bins(self.bins)
        return spectrum, jacobian @ matrix


def _chances(level: Periodogram) -> Floats:
    """How often a bin would stand so far above its neighbours without a peak."""
    usual = median_filter(level.density, _NEIGHBOURS, mode="nearest") / gammainccinv(level.shape, 0.5)
    return gammaincc(level.shape, level.density / (usual + 1e-300))
