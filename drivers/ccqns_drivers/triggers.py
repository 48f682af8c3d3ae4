"""Noticing that the digitiser missed a trigger of an AWG that loops until it is stopped.

The digitiser still fills its records, but books every later shot to the wrong circuit. So each pass ends with
guard shots of |1⟩, |1⟩ and |0⟩, which leave their places when the records slip. Two would not do: tomography
is full of neighbours that read 1 and 0.
"""

import math

import numpy as np

from ccqns_drivers.discriminator import Discriminator
from ccqns_lab.core.arrays import Complexes

GUARD_STATES = (1, 1, 0)
# Halfway between the trained contrast and the half of it that a state on the equator shows.
_LEAST_SHARE = 0.75
# Of a false alarm, from any one pass on. It only costs time.
_CHANCE = 1e-7


def in_step(records: Complexes, discriminator: Discriminator) -> bool:
    """Whether the guards are the last columns of records of shape (passes, circuits), all the way through."""
    ones, least = discriminator.classify(records).astype(np.int8), _LEAST_SHARE * discriminator.contrast
    # For each column as the place of the |0⟩, its contrast with the two before it.
    contrasts = np.stack([np.roll(ones, shift, axis=1) - ones for shift in (1, 2)])
    deficit = np.cumsum(np.pad(least - contrasts[..., -1], ((0, 0), (1, 0))), axis=1)
    if (deficit - np.minimum.accumulate(deficit, axis=1)).max() > _alarm(discriminator.contrast):
        return False
    # Circuits that read like the guards could have slipped into their place.
    halves = np.array_split(contrasts[..., :-1], 2, axis=1)
    return all(half.mean(axis=1).min(axis=0).max() < least for half in halves)


def spare_passes(discriminator: Discriminator) -> int:
    """The passes to add to an acquisition, so that a slip in its last wanted one still shows.

    This is twice what it takes on average to see the loss of all contrast.
    """
    return math.ceil(2 * _alarm(discriminator.contrast) / (_LEAST_SHARE * discriminator.contrast))


def _alarm(contrast: float) -> float:
    """The CUSUM threshold h. By Hoeffding's bound, a margin m is overcome with a chance of e^(−4mh)."""
    return -math.log(_CHANCE) / (4 * (1 - _LEAST_SHARE) * contrast)
