"""What a real qubit adds to the simplest model.

A likelihood allows for each effect only when it is asked to.
"""

from enum import Enum

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.spectra.priors import Prior


class Effect(Enum):
    """Each value completes "allow for …"."""

    AMPLITUDE_VARIATION = "amplitude variation between trains"
    DETUNING_DRIFT = "detuning drift between trains"
    QUASI_STATIC = "quasi-static noise"
    STRONG_LINES = "tones, fluctuators and non-perturbative lines"
    CONTRAST_LOSS = "SPAM errors without their calibration"
    PULSE_ERRORS = "pulse errors"
    NON_GAUSSIAN = "quantum or non-Gaussian noise"


VARIATIONS = (Effect.AMPLITUDE_VARIATION, Effect.DETUNING_DRIFT)
"""The effects under which each train has an error of its own. They follow the order of `TURNING`."""

# As shares of the largest spread, from one that no data could show. A fit starts near the top, to be free.
_SPREADS, _FIRST_SPREAD = np.geomspace(1e-3, 1, 13), 10
_LARGEST_AMPLITUDE_SPREAD = 0.01
# A linear model of a rotation holds over about this angle.
_LARGEST_TURN = 0.5


def variation_prior(source: str, effect: Effect, turns: Floats, duration: float) -> Prior:
    """Independent errors with one spread, which the evidence chooses.

    Args:
        turns: For each train, the angle by which a unit of its own error turns the qubit.
        duration: The largest spread of the detuning turns the qubit by a radian in this time.
    """
    stds = _SPREADS * (_LARGEST_AMPLITUDE_SPREAD if effect is Effect.AMPLITUDE_VARIATION else 1 / duration)
    return Prior.mixture(
        [f"{source}.{effect.name.lower()}{index}" for index in range(len(turns))],
        0.0,
        stds[:, None, None] ** 2 * np.eye(len(turns)),
        1 / len(stds),
        step=1 / (turns / _LARGEST_TURN + 0.3 / stds[-1]),
        first=_FIRST_SPREAD,
    )
