"""Which of the given sequences were measured well enough to be fitted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError, suggest
from ccqns_lab.core.measurements import (
    REFERENCE,
    Measurements,
)


def usable_sequences(
    sequences: Sequence[PulseSequence], measurements: Measurements
) -> tuple[list[PulseSequence], tuple[str, ...]]:
    """The `measured_sequences`, if they have settings enough for tomography."""
    measured, warnings = measured_sequences(sequences, measurements)
    if not any(_shows_decay_and_turn(sequence, measurements) for sequence in measured):
        raise InputError(
            "There are too few settings: a sequence needs one that reads the state where it ends up, "
            "and one across it. Measure x+ and z+ along both x and z, or more."
        )
    return measured, warnings


def measured_sequences(
    sequences: Sequence[PulseSequence], measurements: Measurements
) -> tuple[list[PulseSequence], tuple[str, ...]]:
    """The sequences that were measured, and a warning about the others."""
    names = Counter(sequence.name for sequence in sequences)
    if repeated := [name for name, count in names.items() if count > 1 or name == REFERENCE]:
        raise InputError(
            f"Each sequence needs a name of its own, other than {REFERENCE!r}, but one is {repeated[0]!r}."
        )
    if unknown := [name for name in measurements.names if name not in names and name != REFERENCE]:
        raise InputError(
            f"Each measured sequence must be defined, but {unknown[0]!r} is not.{suggest(unknown[0], names)}"
        )
    measured = [sequence for sequence in sequences if sequence.name in measurements]
    if not measured:
        raise InputError("At least one sequence must have measurements, but none has.")
    idle = [name for name in names if name not in measurements]
    return measured, (f"Left out, as they have no measurements: {', '.join(idle)}.",) if idle else ()


def _shows_decay_and_turn(sequence: PulseSequence, measurements: Measurements) -> bool:
    pairs = measurements.grid(sequence.name).measured.reshape(3, 2, 3).any(axis=1)
    return bool(pairs.sum() > 1 and np.abs(ideal_rotation(sequence).T[pairs]).max() > 0.3)
