"""Which preparations and measurement axes a target needs."""

import numpy as np

from ccqns_lab.analysis.options import Target
from ccqns_lab.control.filters import train_filter
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.measurements import ALL_SETTINGS, Setting

# Below this |F(0)|/T, a detuning barely turns the Bloch vector out of the xz plane.
_BLIND_TO_DETUNING = 0.05

_ALONG = tuple(each for each in ALL_SETTINGS if each.prepare[0] == each.measure)
_UNMIXED = tuple(each for each in ALL_SETTINGS if (each.prepare[0] == "y") == (each.measure == "y"))


def required_settings(target: Target, sequence: PulseSequence | None) -> tuple[Setting, ...]:
    """The settings to measure for one sequence, or for the `reference` rows if it is None.

    At second order, y pulses never mix y with x or z, which leaves 10 of the 18 settings. The other 8
    carry odd orders: the bispectrum, and the detuning if the filter reaches zero frequency.
    """
    if sequence is None:
        return _ALONG
    if target == "bispectrum" or not sequence.drives_y_only:
        return ALL_SETTINGS
    static = np.linalg.norm(train_filter(sequence, 0.0)) / sequence.duration
    return ALL_SETTINGS if static > _BLIND_TO_DETUNING else _UNMIXED
