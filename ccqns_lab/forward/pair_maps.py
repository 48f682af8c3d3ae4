"""The maps of two qubits under their noise model, and what a joint readout gives of them."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np

from ccqns_lab.control.pairs import PairSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.forward.exponentials import exponentials
from ccqns_lab.forward.pair_train import COEFFICIENTS, PairTrain
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.noise import Noise
from ccqns_lab.spectra.pair import PAIR_STATIC_PARAMETERS, matrix_on_bins

FRAMED = np.flatnonzero([name.endswith(("detuning", "amplitude_error")) for name in PAIR_STATIC_PARAMETERS])
"""Which of the `PAIR_STATIC_PARAMETERS` the toggling frames hold exactly."""

_VARIANCES = np.flatnonzero(["variance" in name for name in PAIR_STATIC_PARAMETERS])
_SIMPSON = np.array([1, 4, 2, 4, 2, 4, 1]) / 18


class PairResponse:
    """The maps R·exp(𝒢) + Δ of n sequences, with 𝒢 = K·S + static_values + 𝒢₄.

    𝒢₄ and the time ordering Δ stay as `with_higher_orders` set them.

    Args:
        bins: By default, bins that resolve the trains' filters.
        frame: The `PAIR_STATIC_PARAMETERS` about which to expand.
    """

    def __init__(
        self,
        sequences: Sequence[PairSequence],
        bins: FrequencyBins | None = None,
        frame: Floats | None = None,
    ) -> None:
        self.frame = np.zeros(len(PAIR_STATIC_PARAMETERS))
        self.frame[FRAMED] = 0 if frame is None else frame[FRAMED]
        frames = [(detuning, error) for detuning, error in self.frame[FRAMED].reshape(2, 2).tolist()]
        self.pairs = tuple(PairTrain(sequence, frames) for sequence in sequences)
        if bins is None:
            top = 1.3 * max(train.weight_quantile(0.6) for pair in self.pairs for train in pair.trains)
            bins = FrequencyBins.covering(2 * np.pi / max(sequence.duration for sequence in sequences), top)
        self.bins = bins
        self.kernel = np.stack([pair.kernel(bins) for pair in self.pairs], axis=1)
        """Shape (4, n, 9, bins)."""
        self.rotations = np.stack([pair.rotation for pair in self.pairs])
        self.static_values = np.stack([pair.static_values for pair in self.pairs])
        self.fourth = self._ordering = np.zeros_like(self.rotations)

    @cached_property
    def peaks(self) -> Floats:
        """The median frequency of each qubit's filter, shape (n, 2)."""
        return np.array([[train.weight_quantile(0.5) for train in pair.trains] for pair in self.pairs])

    def coefficients(self, spectra: Floats) -> Floats:
        """Of spectral matrices of shape (4, bins, k), shape (n, 27, k)."""
        count = len(self.pairs)
        parts = (self.kernel.reshape(4, 9 * count, -1) @ spectra).reshape(4, count, 9, -1)
        return np.concatenate([parts[0], parts[1], parts[2] + parts[3]], axis=1)

    def generators(self, spectra: Floats, static_values: Floats) -> Floats:
        """𝒢 without 𝒢₄, shape (n, 16, 16). `static_values` has shape (10,), or (n, 10)."""
        deviations = np.broadcast_to(static_values - self.frame, self.static_values.shape[:2])
        second = np.tensordot(self.coefficients(spectra[..., None])[..., 0], COEFFICIENTS, 1)
        return second + np.einsum("ns,nsij->nij", deviations, self.static_values)

    def decays(self, noise: Noise) -> Floats:
        """Each qubit's decay exponent at second order, shape (n, 2): 2·T·S for white noise."""
        own = self.coefficients(matrix_on_bins(noise, self.bins)[0][..., None])[:, :18, 0]
        return -np.trace(own.reshape(-1, 2, 3, 3), axis1=2, axis2=3) / 2

    def with_higher_orders(self, spectra: Floats, static_values: Floats) -> PairResponse:
        updated, every = copy(self), np.broadcast_to(static_values, self.static_values.shape[:2])
        parts = zip(self.pairs, self.generators(spectra, static_values), every, strict=True)
        # Past the second order, quasi-static noise counts as noise in the lowest bin.
        slow = spectra.copy()
        slow[:3, 0] += np.pi * every[0, _VARIANCES] / self.bins.widths[0]
        found = [pair.beyond_second_order(slow, self.bins, *each) for pair, *each in parts]
        updated.fourth, updated._ordering = np.swapaxes(found, 0, 1)
        return updated

    def maps(self, generators: Floats) -> Floats:
        return self.rotations @ exponentials(generators + self.fourth) + self._ordering

    def derivatives(self, generators: Floats, directions: Floats) -> Floats:
        """Of the maps, along the 27 coefficients and then along each sequence's own `directions`.

        For directions of shape (n, k, 16, 16) the result has shape (n, 27 + k, 16, 16).
        """
        count, steps = len(generators), len(_SIMPSON)
        powers = np.empty((steps, count, 16, 16))
        powers[0], powers[1] = np.eye(16), exponentials((generators + self.fourth) / (steps - 1))
        for index in range(2, steps):
            powers[index] = powers[index - 1] @ powers[1]
        # d exp(G) = ∫₀¹ exp(sG) dG exp((1 − s)G) ds
        every = np.concatenate([np.broadcast_to(COEFFICIENTS, (count, 27, 16, 16)), directions], axis=1)
        before = powers[::-1].transpose(1, 2, 0, 3).reshape(count, 16, -1)
        after = (self.rotations @ powers * _SIMPSON[:, None, None, None]).transpose(1, 2, 3, 0)
        pushed = (every.reshape(count, -1, 16) @ before).reshape(count, -1, 16 * steps, 16)
        return after.reshape(count, 1, 16, -1) @ pushed
