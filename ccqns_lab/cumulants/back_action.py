"""The probe disturbs a small bath, so that longer trains lose more of their signal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ccqns_lab.analysis.result import Check, Estimate
from ccqns_lab.arrays import Floats
from ccqns_lab.control.sequence import PulseSequence

# A train keeps 1/(1 + b·decay). For a bath of one qubit b is about this, and for a large bath it is 0.
_STRENGTH = 0.3
# How much b differs from cycle to cycle, as some drive the bath's own resonance.
_SCATTER = 0.15
# The bath's next cumulant also changes each cycle's signal a little, whatever the train's length.
_STEADY_SCATTER = 0.015
# The loss counts as measured once the data narrow its prior this far.
_NARROWED = 0.6
_CLEAR, _NOTABLE = 3.0, 0.01


def shortest_of_each_cycle(sequences: Sequence[PulseSequence]) -> list[PulseSequence]:
    """Those trains whose cycle no other train plays fewer times."""
    cycles, repetitions = _cycle_numbers(sequences), np.array([each.repetitions for each in sequences])
    fewest = [repetitions[cycles == cycle].min() for cycle in cycles]
    return list(compress(sequences, repetitions == fewest))


def loss_directions(sequences: Sequence[PulseSequence], decays: Floats) -> Floats:
    """b·decay of each train for a unit of each unknown: the common b, then each cycle's own parts."""
    durations, cycles = np.array([each.duration for each in sequences]), _cycle_numbers(sequences)
    exposure = durations * np.median(decays / durations)
    own = np.eye(cycles.max() + 1)[cycles]
    return np.column_stack([_STRENGTH * exposure, _SCATTER * exposure[:, None] * own, _STEADY_SCATTER * own])


def kept_shares(directions: Floats, unknowns: Floats) -> tuple[Floats, Floats]:
    """The share of its signal that each train keeps, and the derivatives by the unknowns."""
    kept = 1 / np.maximum(1 + directions @ unknowns, 0.5)
    return kept, -(kept**2)[:, None] * directions


@dataclass(frozen=True, eq=False)
class BackAction:
    """What the fit makes of back-action.

    Attributes:
        kept: The share of its signal that each train keeps. All 1 unless `measured`.
        loss: The share of the whole signal that is lost.
        measured: Whether trains of different lengths show the loss. If not, its error is the prior's.
    """

    kept: Floats
    loss: Estimate
    measured: bool

    @classmethod
    def fitted(cls, directions: Floats, unknowns: Floats, spread: Floats, weights: Floats) -> BackAction:
        """From the unknowns, a square root of their covariance, and each train's share of the information."""
        kept, slopes = kept_shares(directions, unknowns)
        stderr = float(np.linalg.norm(weights @ slopes @ spread))
        if stderr < _NARROWED * np.linalg.norm(weights @ slopes):
            return cls(kept, Estimate(float(1 - weights @ kept), stderr), measured=True)
        return cls(np.ones_like(kept), Estimate(0.0, stderr), measured=False)

    def check(self, *, detected: bool) -> Check:
        if not detected:
            return Check("back_action", "skipped", "There is no signal for back-action to bias.")
        loss, stderr = self.loss.value, self.loss.stderr
        if not self.measured:
            message = (
                "Back-action was not measured: play some cycles at a second repetition count. A bath as "
                f"small as one qubit would make the result low by about {stderr:.0%}, which the error bars "
                "allow for."
            )
            return Check("back_action", "skipped", message)
        figures, size = {"loss": loss, "loss_stderr": stderr}, f"{loss:.1%} ± {stderr:.1%}"
        if abs(loss) < max(_CLEAR * stderr, _NOTABLE):
            return Check(
                "back_action", "pass", f"Trains of different lengths agree: the loss is {size}.", figures
            )
        message = (
            f"Back-action biases the signal: the probe disturbs the bath, and the trains' loss is {size}. "
            "The spectra beyond S̃⁽⁺⁾ are extrapolated to short trains. Fewer repetitions reduce the bias."
        )
        return Check("back_action", "warn", message, figures)


def _cycle_numbers(sequences: Sequence[PulseSequence]) -> np.ndarray:
    numbers: dict[tuple, int] = {}
    return np.array(
        [numbers.setdefault((each.cycle, each.pulses, each.phi_r), len(numbers)) for each in sequences]
    )
