"""Noticing that the digitiser missed a trigger of an AWG that loops until it is stopped.

The digitiser still fills its records, but books every later shot to the wrong circuit. So each pass ends with
a shot of |1⟩ and one of |0⟩, whose contrast is lost when the records slip. A CUSUM test watches it.
"""

import math

import numpy as np

from ccqns_drivers.discriminator import Discriminator
from ccqns_lab.core.arrays import Complexes

# Halfway between the trained contrast and the half of it that neighbouring tomography circuits can show.
_LEAST_SHARE = 0.75
# Of a false alarm, from any one pass on. It only costs time.
_CHANCE = 1e-7


def slipped(guards: Complexes, discriminator: Discriminator) -> bool:
    """Whether some stretch of the shots of |1⟩ and |0⟩, shape (passes, 2), has too little contrast."""
    excited, ground = discriminator.classify(guards).T.astype(int)
    deficit = np.cumsum(np.append(0, _LEAST_SHARE * discriminator.contrast - (excited - ground)))
    return bool((deficit - np.minimum.accumulate(deficit)).max() > _alarm(discriminator.contrast))


def spare_passes(discriminator: Discriminator) -> int:
    """The passes to add to an acquisition, so that a slip in its last wanted one still shows.

    This is twice what it takes on average to see the loss of all contrast.
    """
    return math.ceil(2 * _alarm(discriminator.contrast) / (_LEAST_SHARE * discriminator.contrast))


def _alarm(contrast: float) -> float:
    """By Hoeffding's bound, two shots a pass with a margin m reach a deficit h with a chance of e^(−4mh)."""
    return -math.log(_CHANCE) / (4 * (1 - _LEAST_SHARE) * contrast)
