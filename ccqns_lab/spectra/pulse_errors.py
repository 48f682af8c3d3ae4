"""What the drive itself costs of the coherence, as a spectrum that rises with the frequency would."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.control.spin_lock import is_steady
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.spectra.component import Component
from ccqns_lab.spectra.priors import Prior

LOSSES = np.array([1e-5, 1e-4, 1e-3, 1e-2])
"""The sizes that the loss of one π pulse may have, from the best ions to ordinary spins. None is without."""

USUAL_LOSS = 2
"""The place in `LOSSES` that a fit starts with."""


# No gate turns the qubit by π so many times.
_FEWEST_LOCKED = 8
# They span the two decades below the densest train.
_KNEES = np.array([0.02, 0.1, 0.5])


@dataclass(frozen=True, eq=False)
class PulseErrors(Component):
    """Depolarisation, which shortens the Bloch vector by exp(−exposures·values).

    Each value is the loss for a turn by π. Pulses have the first. A spin lock has a law of its own, with a
    part that follows its Rabi rate and a part that follows its power.

    Attributes:
        width: That of the π pulse which a spin lock's power is compared with, in seconds.
    """

    width: float
    name, rank, channel, names = "pulses", 0, None, ("pulse_error", "lock_loss_by_area", "lock_loss_by_power")

    @property
    def knees(self) -> tuple[float, ...]:
        """A power law and a loss per pulse look much like that law on a white floor."""
        return tuple(_KNEES * np.pi / self.width)

    def priors(self) -> tuple[Prior, Prior]:
        step, pairs = LOSSES[USUAL_LOSS], list(product(LOSSES, repeat=2))
        of_locks = [np.diag(np.square(pair)) for pair in pairs]
        return (
            Prior.mixture(
                self.names[:1], 0, LOSSES**2, 1 / len(LOSSES), step=step, lower=0, first=USUAL_LOSS
            ),
            Prior.mixture(
                self.names[1:],
                0,
                of_locks,
                1 / len(pairs),
                step=step,
                lower=0,
                first=pairs.index((step, step)),
            ),
        )

    def of_points(self, points: Sequence[DecayPoint]) -> Floats:
        """The exposures of decays, shape (points, 3)."""
        rabi, total, pulses = np.array(
            [(p.rabi or 0, p.total, p.flips * p.pulses_per_flip) for p in points]
        ).T
        return self.exposures(pulses, rabi * total / np.pi, rabi)

    def of_sequences(self, sequences: Sequence[PulseSequence]) -> Floats:
        """The same for any trains. One of many turns at a steady rate is a spin lock."""
        turns = np.array(
            [own.repetitions * sum(abs(p.area) for p in own.pulses) / np.pi for own in sequences]
        )
        locked, durations = np.array([(_is_steady(own), own.duration) for own in sequences]).T
        locked = locked * (turns > _FEWEST_LOCKED)
        return self.exposures(turns * (1 - locked), turns * locked, np.pi * turns / durations)

    def exposures(self, pulses: Floats, locked_turns: Floats, rabi: Floats) -> Floats:
        """Of so many π pulses, and so many half turns under a spin lock at this Rabi rate."""
        # A cosine π pulse has ∫Ω² dt = 1.5π²/width.
        return np.column_stack([pulses, locked_turns, locked_turns * rabi * self.width / (1.5 * np.pi)])


def _is_steady(sequence: PulseSequence) -> bool:
    knots = sequence.knots(16)
    return is_steady(np.abs(sequence.drive((knots[1:] + knots[:-1]) / 2)), np.diff(knots))
