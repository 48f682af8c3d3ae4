"""From what a file swept to each point's total time and number of pulses."""

import math

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.columns import UNITS
from ccqns_lab.io.importing.dataset import Choices
from ccqns_lab.io.importing.rows import Rows
from ccqns_lab.io.text import Place

_SPACINGS_SWEPT = {"spacing": 1, "half-spacing": 2, "frequency": 1}
# Rounding, or a pulse's length, may put an echo's time off its multiple of the spacing by this share of it.
_OFF_ECHO = 0.2


def timed(rows: Rows, choices: Choices, place: Place) -> Rows:
    """With the total in seconds as each row's time."""
    times, pulses = rows.columns["time"], rows.columns["pulses"]
    if choices.time:
        times = _seconds(times * (choices.time_scale or 1), choices) + (choices.time_offset or 0)
    if odd := [time for time in (times.min(), times.max()) if caps.is_unlikely_time(time)]:
        place.warn(f"A time is read as {odd[0]:g} s, which suggests another unit than {choices.time_unit}.")
    if spacings := _SPACINGS_SWEPT.get(str(choices.swept)):
        times = times * np.maximum(spacings * pulses, 1)
    if not choices.spacing:
        return Rows(rows.columns | {"time": times}, rows.coordinates)
    echoes = times / choices.spacing
    counted = pulses if isinstance(choices.pulses, str) else echoes.round()
    if (off := np.abs(echoes - counted) > _OFF_ECHO).any() or not counted.any():
        raise InputError(
            f"The times of an echo train must be multiples of its spacing of {choices.spacing * 1e9:g} ns, "
            f"one for each pulse, but one is {times[off.argmax()] * 1e9:g} ns. Check --time-scale and "
            "--time-offset-ns."
        )
    if not counted.all():
        place.warn(
            "The train's reading at the time 0 follows no pulse, and is left out. If it is the first echo, "
            "give its time as --time-offset-ns."
        )
    return Rows(rows.columns | {"time": times, "pulses": counted}, rows.coordinates)[counted > 0]


def _seconds(swept: Floats, choices: Choices) -> Floats:
    if choices.swept != "frequency":
        return swept * float(UNITS["time"][str(choices.time_unit)])
    if swept.min() <= 0:
        raise InputError(f"A swept frequency must be positive, but one is {swept.min():g}.")
    return math.pi / (swept * float(UNITS["frequency"][str(choices.time_unit)]))
