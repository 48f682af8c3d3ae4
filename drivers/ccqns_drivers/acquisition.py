"""Taking shots safely: batches that fit, bounded retries, and outputs that go off whatever happens."""

import logging
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
from pyvisa import VisaIOError

from ccqns_drivers.calibration import Calibration
from ccqns_drivers.controller import Controller, InstrumentError
from ccqns_drivers.waveforms.program import Program, TooLarge, require_room
from ccqns_lab.core.arrays import Complexes

_TRANSIENT = (TimeoutError, ConnectionError, VisaIOError)
_FATAL_SIGNALS = ("SIGTERM", "SIGHUP", "SIGBREAK")
_log = logging.getLogger(__name__)


class Batch(NamedTuple):
    """Programs that are in the instrument together, by their positions in the job."""

    positions: range
    upload: Any


def plan(controller: Controller, calibration: Calibration, programs: Sequence[Program]) -> list[Batch]:
    """Halve the job until each part fits. Every limit has been checked when this returns."""

    def fitted(positions: range) -> list[Batch]:
        try:
            require_room("circuits of one acquisition", len(positions), controller.max_records())
            return [Batch(positions, controller.build([programs[i] for i in positions], calibration))]
        except TooLarge:
            if len(positions) == 1:
                raise
        half = len(positions) // 2
        return fitted(positions[:half]) + fitted(positions[half:])

    return fitted(range(len(programs))) if programs else []


def take_shots(
    controller: Controller, calibration: Calibration, batch: Batch, shots: int
) -> Iterator[Complexes]:
    """The IQ shots of each acquisition as it arrives, shape (shots, programs)."""
    at_once = controller.max_records() // len(batch.positions)
    for taken in range(0, shots, at_once):
        yield _acquire(controller, calibration, batch, min(at_once, shots - taken))


def _acquire(controller: Controller, calibration: Calibration, batch: Batch, shots: int) -> Complexes:
    retries_left = controller.retries()
    while True:
        try:
            controller.prepare(calibration)
            return _checked(controller.acquire(batch.upload, shots), shots, len(batch.positions))
        except _TRANSIENT as error:
            if not retries_left:
                raise InstrumentError(
                    f"{controller.name} failed, with {controller.retries()} retries: {error}"
                ) from error
            _log.warning("%s failed, and will be tried again: %s", controller.name, error)
        retries_left -= 1
        switch_off(controller)
        time.sleep(controller.retry_pause_s())


def _checked(records: Complexes, shots: int, programs: int) -> Complexes:
    records = np.asarray(records, dtype=complex)
    usable = int(np.isfinite(records).sum())
    if not usable == records.size == shots * programs:
        # With one trigger missed, every later shot would be booked to the wrong circuit.
        raise TimeoutError(f"The readout must return {shots * programs:,} shots, but returned {usable:,}.")
    return records.reshape(shots, programs)


def switch_off(controller: Controller) -> None:
    """A failure is logged and not raised: it must cost no shots, and hide no earlier error."""
    for _ in range(controller.retries() + 1):
        try:
            controller.outputs_off()
        except Exception as error:
            failure = error
        else:
            return
    _log.error("The outputs of %s may still be ON. Switch them off by hand: %s", controller.name, failure)


@contextmanager
def outputs_guarded(controller: Controller) -> Iterator[None]:
    """Switch the outputs off on leaving, also after Ctrl-C, Ctrl-Break, SIGTERM or a closed terminal."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in _FATAL_SIGNALS if hasattr(signal, name)):
                if signal.getsignal(number) == signal.SIG_DFL:
                    stack.callback(signal.signal, number, signal.signal(number, _exit))
        stack.callback(switch_off, controller)
        yield


def _exit(number: int, frame: FrameType | None) -> None:
    raise SystemExit(128 + number)
