"""The generic driver: any AWG with a sequence table, and any readout that is a QCoDeS parameter."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccqns_drivers.calibration import Calibration
from ccqns_drivers.controller import Controller, find_parameter
from ccqns_drivers.waveforms.program import (
    MAX_SAMPLES,
    Program,
    Segment,
    idle,
    quantise,
    regroup,
    require_room,
)
from ccqns_lab.core.arrays import Complexes
from ccqns_lab.core.errors import InputError

# Waits are loops over about this many zeros, so that long ones need few table entries.
_IDLE_SAMPLES = 1000
_LONGEST_IF_PERIOD = 100_000


class Element(NamedTuple):
    """A row of the sequence table. `marker` is high while the qubit is to be read."""

    samples: Complexes
    marker: NDArray[np.bool_]
    repeats: int

    @property
    def initialises(self) -> bool:
        """Whether a second marker, that of the initialisation pulse, is high throughout this row."""
        return isinstance(self, _Initialising)


class _Initialising(Element):
    """A class and not a fourth field, as controllers unpack a row into three."""


class AwgController(Controller):
    """Subclass this for an AWG: state its limits, and write `sample_rate`, `upload`, `start` and `stop`.

    Each row that `upload` is given has `samples`, `marker` and `repeats`, and rows must play without gaps.
    Samples are I + iQ within the unit circle, for the signal I cos ωt − Q sin ωt. `stop` halts and disables
    the outputs, and is called in any state. `recover` may mend the connection, as with a VISA device clear.

    Raise `TimeoutError`, `ConnectionError` or pyvisa's `VisaIOError` for a fault that may pass. The table is
    then uploaded again, and the acquisition repeated. Any other exception ends the run.

    Examples:
        The calls on `self._awg` stand for those of your instrument's driver:

        >>> class MyAwgController(AwgController):
        ...     steps, min_samples, granule = 2**13 - 1, 192, 16
        ...
        ...     def __init__(self, name, *, awg, **kwargs):
        ...         super().__init__(name, **kwargs)
        ...         self._awg = self.find_instrument(awg)
        ...
        ...     @property
        ...     def sample_rate(self):
        ...         return self._awg.sample_rate()
        ...
        ...     def upload(self, elements):
        ...         self._awg.clear_table()
        ...         for row in elements:
        ...             self._awg.add_row(row.samples.real, row.samples.imag, row.marker, row.repeats)
        ...
        ...     def start(self):
        ...         self._awg.output(True)
        ...         self._awg.run_forever()
        ...
        ...     def stop(self):
        ...         self._awg.output(False)
        ...         self._awg.halt()

    Args:
        readout: The parameter whose value is one complex or real number for each marker pulse.
        arm: A parameter that is set to the number of marker pulses to record, before the AWG starts.

    Attributes:
        steps: The converter's levels from zero to full scale.
        min_samples: The shortest element.
        granule: Every element's length is a multiple of this.
        max_samples: The waveform memory of a channel.
        max_elements: The rows of the sequence table.
        max_repeats: The most times that one row can be played.
        can_initialise: Whether `upload` raises a second marker in the rows whose `initialises` is true.
    """

    counts_its_shots = False
    can_initialise = False
    steps = 2**15 - 1
    min_samples = 1
    granule = 1
    max_samples = MAX_SAMPLES
    max_elements = 1000
    max_repeats = 65_536

    def __init__(self, name: str, *, readout: str, arm: str | None = None, **kwargs: Any) -> None:
        super().__init__(name, **kwargs)
        self._readout, self._arm = readout, arm
        self._uploaded: Sequence[Element] | None = None

    @abstractmethod
    def upload(self, elements: Sequence[Element]) -> None:
        """Load a table that goes back to its first row after the last. Leave the outputs off."""

    @abstractmethod
    def start(self) -> None:
        """Enable the outputs, and play from the first row until `stop`."""

    def build(self, programs: Sequence[Program], calibration: Calibration) -> list[Element]:
        for path in filter(None, (self._readout, self._arm)):
            find_parameter(path)
        rate = self.sample_rate
        reset = math.ceil(calibration.required("reset_time_us") * 1e-6 * rate / _IDLE_SAMPLES)
        readout = max(round(calibration.required("readout_duration_ns") * 1e-9 * rate), 1)
        turns = self._turns_per_sample(rate)
        opening = self._initialisation(calibration.init_duration_ns() * 1e-9 * rate, turns)
        elements = [
            row for program in programs for row in opening + self._one_shot(program, reset, readout, turns)
        ]
        require_room("rows of the sequence table", len(elements), self.max_elements)
        require_room(
            "samples in the AWG's memory", sum(row.samples.size for row in elements), self.max_samples
        )
        return elements

    def acquire(self, batch: Sequence[Element], shots: int) -> Complexes:
        self.stop()
        # After a failure nothing is assumed of the instrument's memory.
        uploaded, self._uploaded = self._uploaded, None
        if batch is not uploaded:
            self.upload(batch)
        if self._arm:
            find_parameter(self._arm).set(shots * count_readouts(batch))
        self.start()
        records = np.asarray(find_parameter(self._readout).get(), dtype=complex)
        self._uploaded = batch
        return records

    def _turns_per_sample(self, rate: float) -> Fraction:
        """The intermediate frequency. Each row must hold whole periods of it, or its loop would jump."""
        exact = self.drive_if_mhz() * 1e6 / rate
        turns = Fraction(exact).limit_denominator(_LONGEST_IF_PERIOD)
        if abs(exact) >= 0.5 or abs(turns - exact) > 1e-14:
            raise InputError(
                f"drive_if_mhz must be below half the sample rate, and repeat within {_LONGEST_IF_PERIOD:,} "
                f"samples, but is {self.drive_if_mhz()}. Choose a round number."
            )
        return turns

    @property
    def most_samples(self) -> int:  # type: ignore[override]
        return self.max_samples // 2

    def _initialisation(self, samples: float, turns: Fraction) -> list[Element]:
        if not samples:
            return []
        if not self.can_initialise:
            raise InputError(
                f"With init_duration_ns, the controller must raise a marker for it and set can_initialise, "
                f"but {type(self).__name__} does not."
            )
        granule = math.lcm(self.granule, turns.denominator)
        repeats = min(
            max(round(samples) // max(_IDLE_SAMPLES, self.min_samples, granule), 1), self.max_repeats
        )
        size = granule * math.ceil(max(samples / repeats - 1e-6, self.min_samples) / granule)
        require_room("samples in the AWG's memory", size, self.max_samples)
        return [_Initialising(np.zeros(size, dtype=complex), np.zeros(size, dtype=bool), repeats)]

    def _one_shot(self, program: Program, reset: int, readout: int, turns: Fraction) -> list[Element]:
        lengths = {"minimum": self.min_samples, "granule": math.lcm(self.granule, turns.denominator)}
        wait, _ = regroup((Segment(np.zeros(_IDLE_SAMPLES, dtype=complex), reset),), **lengths)
        drive, _ = regroup((*program, idle(readout)), **lengths)
        # Regrouping depends on lengths alone, so the marker is cut in the same places.
        silent = [Segment(np.zeros_like(samples), repeats) for samples, repeats in program]
        marker, _ = regroup((*silent, Segment(np.ones(1, dtype=complex), readout)), **lengths)
        elements = []
        for (samples, repeats), (high, _) in zip(wait + drive, wait + marker, strict=True):
            carrier = np.exp(2j * np.pi * (np.arange(samples.size) * float(turns) % 1))
            levels = quantise(samples * carrier, self.steps)
            elements += [
                Element(levels, high != 0, min(self.max_repeats, repeats - played))
                for played in range(0, repeats, self.max_repeats)
            ]
        return elements


def count_readouts(elements: Sequence[Element]) -> int:
    """The marker pulses in one pass of the table. None of them repeats."""
    marker = np.concatenate([row.marker for row in elements])
    return int(np.count_nonzero(marker[1:] & ~marker[:-1]))
