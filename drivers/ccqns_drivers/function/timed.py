"""Single shots with their times, from a lab's function."""

import time
from collections.abc import Sequence

import numpy as np

from ccqns_drivers.function.caller import Caller, FunctionError
from ccqns_drivers.function.program import Shot
from ccqns_lab.core.arrays import Floats

PERIOD = "period"
"""The keyword by which a function of a batch offers to play its programs in turn, one shot each period."""


class TimedShots:
    """One block of the programs in turn. After an error, `block` still gives the shots that were taken."""

    def __init__(self, caller: Caller, programs: Sequence[Shot], period: float, start: float) -> None:
        self._caller, self._programs, self._period = caller, programs, period
        # Times are Unix times, unless a simulated stack has run ahead of them.
        self._origin = max(time.time(), start)
        self._times: list[float] = []
        self._outcomes: list[np.ndarray] = []

    @property
    def block(self) -> tuple[Floats, np.ndarray]:
        """Each shot's time and bit, or bits."""
        outcomes = np.array(self._outcomes, dtype=bool).reshape(-1, len(self._programs[0].parts))
        return self._origin + np.array(self._times), outcomes if outcomes.shape[1] > 1 else outcomes[:, 0]

    def take_on_its_clock(self, turns: int) -> None:
        try:
            self._caller.play(self._programs, turns, self._period, **{PERIOD: self._period})
        finally:
            own = [reading.outcomes for reading in self._caller.readings if reading.outcomes is not None]
            if len(own) == len(self._programs):
                self._outcomes = [shot for turn in zip(*own, strict=False) for shot in turn]
                self._times = (self._period * np.arange(len(self._outcomes))).tolist()
        if not self._outcomes:
            raise FunctionError(
                f"{self._caller.name} must return each shot's outcome when it is given a period, but "
                "returned only their sum."
            )

    def take_by_calls(self, turns: int) -> None:
        """One call for each shot. A slow function gets fewer, so that the block lasts no longer."""
        began, count = time.monotonic(), turns * len(self._programs)
        for index in range(count):
            time.sleep(max(began + index * self._period - time.monotonic(), 0))
            if (before := time.monotonic() - began) > count * self._period:
                return
            (reading,) = self._caller.play([self._programs[index % len(self._programs)]], 1, self._period)
            self._outcomes.append(reading.ones)
            self._times.append((before + time.monotonic() - began) / 2)
