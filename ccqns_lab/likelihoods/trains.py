"""What the tomography of one qubit and that of a pair share."""

from collections.abc import Collection, Sequence

import numpy as np

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import REFERENCE
from ccqns_lab.forward.train import Train
from ccqns_lab.likelihoods.base import Likelihood
from ccqns_lab.likelihoods.effects import VARIATIONS, Effect, variation_prior
from ccqns_lab.spectra.priors import Prior

LOST = 0.1
"""A train is lost once the model errs by this share of the contrast, or no setting is left with as much."""

MODEL_ERROR = 3e-4
"""The response is computed to about this, so no row is trusted further."""

WIDEST = 30.0
"""Past this many contrasts, a wider error says no more, and would spoil the factorisation."""

# The frames are rebuilt when they lag the fit by this angle over a train, per unit of a row's error.
_STALE_ANGLE = 25.0


class TrainLikelihood(Likelihood):
    """The measured settings of each sequence, and then those of the SPAM calibration.

    Attributes:
        owner: For each row, the index of its sequence.
        truncation: For each sequence, the error that the orders left out may give a row, over the contrast.
        typical: The median length of a sequence.
    """

    source, tolerance = "trains", 1.5
    offers: tuple[Effect, ...] = VARIATIONS

    def __init__(self, sequences: Sequence[PulseSequence], measured: np.ndarray) -> None:
        self.sequences, self.measured, self.owner = tuple(sequences), measured, np.nonzero(measured)[0]
        names = [*(sequence.name for sequence in sequences), REFERENCE]
        self.groups = {repr(names[index]): self.owner == index for index in np.unique(self.owner)}
        self.truncation, self.has_calibration = np.zeros(len(sequences)), bool(measured[-1].any())
        self.typical = float(np.median([sequence.duration for sequence in sequences]))
        self.typical_resolution = 2 * np.pi / self.typical
        # A sequence gives about two numbers. A line takes three, and the background some.
        self.most_lines = (3 * len(sequences) + 4) // 8

    @property
    def trains(self) -> Sequence[Train]:
        """One for each sequence and qubit."""
        raise NotImplementedError

    def rows_of(self, names: Collection[str]) -> np.ndarray:
        """The indices of these sequences' rows."""
        is_named = np.array([sequence.name in names for sequence in self.sequences] + [False])
        return np.flatnonzero(is_named[self.owner])

    def variation_prior(self, effect: Effect) -> Prior:
        vectors = [
            train.drive if effect is Effect.AMPLITUDE_VARIATION else train.area for train in self.trains
        ]
        return variation_prior(
            self.source, effect, np.abs(vectors).max(axis=1), 2 * np.pi / self.bins.resolution
        )

    def _static_priors(self, prefix: str = "") -> tuple[Prior, ...]:
        stds = {"detuning": 10 / self.typical, "relaxation": 1 / self.typical, "amplitude_error": 0.01}
        return tuple(Prior.independent([prefix + name], 0.0, std) for name, std in stds.items())

    def _is_stale(self, detunings: Floats, errors: Floats, stderr: float) -> bool:
        """Whether frames that lag by these detunings and amplitude errors err by more than such rows do."""
        durations, drives = np.transpose(
            [(t.sequence.duration, np.linalg.norm(t.drive)) for t in self.trains]
        )
        # An amplitude error moves each filter by the angle that it adds.
        lag = np.abs(detunings) * durations / 4 + np.abs(errors) * drives
        return bool(lag.max() > _STALE_ANGLE * np.clip(stderr, 1e-3, 1e-2))
