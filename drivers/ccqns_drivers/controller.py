"""The one instrument of a station that the backend talks to. It commands all the others."""

import time
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from qcodes.instrument import Instrument, InstrumentBase
from qcodes.parameters import ParameterBase
from qcodes.validators import Ints, Numbers

from ccqns_drivers.calibration import Calibration, SoftwareInstrument
from ccqns_drivers.waveforms.program import MAX_SAMPLES, Program
from ccqns_lab.core.arrays import Complexes
from ccqns_lab.core.errors import InputError, suggest


class InstrumentError(RuntimeError):
    """An instrument failed, and trying again did not help or would not."""


class Controller(SoftwareInstrument):
    """Plays compiled circuits and returns their IQ shots.

    Args:
        drive_lo: The frequency parameter of the drive's external source, as "instrument.parameter".
        switches: On/off parameters, such as that source's output, to be on only while measuring.
    """

    counts_its_shots = True
    """False if it plays until it is stopped, so that a missed trigger leaves no record missing."""

    qubits = 1
    """With 2, each two programs in a row play at once, one on each qubit, and end together."""

    is_simulated = False
    """If so, counts are stamped with the qubit's own time, so that a seed repeats them."""

    keeps_time = True
    """Whether its shots follow each other evenly, so that their times are known."""
    most_samples = MAX_SAMPLES
    """Of a train that is sure to fit, however little of it repeats."""

    def __init__(
        self, name: str, *, drive_lo: str | None = None, switches: Sequence[str] = (), **kwargs: Any
    ) -> None:
        super().__init__(name, **kwargs)
        self._drive_lo = find_parameter(drive_lo) if drive_lo else None
        self._switches = [find_parameter(path) for path in switches]
        self.add_settings(
            ("drive_if_mhz", "Qubit frequency above the drive's LO", "MHz", Numbers(-500, 500), 0),
            ("max_records", "Most shots in one acquisition", "", Ints(1, 10**8), 131_072),
            ("retries", "Further attempts after a transient error", "", Ints(0, 20), 2),
            ("retry_pause_s", "Pause before another attempt", "s", Numbers(0, 600), 1),
        )

    @property
    @abstractmethod
    def sample_rate(self) -> float:
        """Samples a second."""

    @abstractmethod
    def build(self, programs: Sequence[Program], calibration: Calibration) -> Any:
        """The batch that `acquire` takes. Checks every limit and touches no output.

        Raises `TooLarge` if the programs do not fit in memory together.
        """

    @abstractmethod
    def acquire(self, batch: Any, shots: int) -> Complexes:
        """Play the programs in turn, `shots` times over. Returns I + iQ of each readout in time order."""

    @abstractmethod
    def stop(self) -> None:
        """Stop playing and disable the outputs. Must be safe to call in any state."""

    def recover(self) -> None:
        """Mend the connection after a call that failed or was interrupted, whose reply may still come."""

    @contextmanager
    def timed(self, start: float, period: float) -> Iterator[Callable[[float], float]]:
        """While timed shots are taken. It yields the clock, in seconds, given how long they have lasted.

        Only a simulated instrument has a use for the arguments: it goes on from `start`, a shot each
        `period`.
        """
        yield lambda _: time.time()

    def reseed(self, seed: int) -> None:
        """Only a simulated instrument has a use for the run option `seed_simulator`."""

    def prepare(self, calibration: Calibration) -> None:
        """Tune the sources and switch them on. Called before each acquisition."""
        if self._drive_lo is not None:
            self._drive_lo.set(self.drive_lo_frequency(calibration))
        for switch in self._switches:
            switch.set(True)

    def drive_lo_frequency(self, calibration: Calibration) -> float:
        return float(calibration.required("qubit_frequency_hz") - self.drive_if_mhz() * 1e6)

    def outputs_off(self) -> None:
        """Tries every output, even if one of them fails."""
        with ExitStack() as stack:
            for switch in self._switches:
                stack.callback(switch.set, False)
            stack.callback(self.stop)


def find_instrument(name: str) -> Instrument:
    if not Instrument.exist(name):
        raise InputError(f"The station must have an instrument {name!r}, but has none.")
    return Instrument.find_instrument(name)


def find_parameter(path: str) -> ParameterBase:
    """The parameter "instrument.parameter", or "instrument.channel.parameter"."""
    first, *rest = path.split(".")
    found: Any = find_instrument(first)
    for part in rest:
        members = {**found.submodules, **found.parameters} if isinstance(found, InstrumentBase) else {}
        if part not in members:
            raise InputError(
                f"{path!r} must name a parameter, but {part!r} is unknown.{suggest(part, members)}"
            )
        found = members[part]
    if not isinstance(found, ParameterBase):
        raise InputError(f"{path!r} must name a parameter as instrument.parameter, but does not.")
    return found
