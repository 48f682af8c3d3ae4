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
from ccqns_drivers.discriminator import Discriminator
from ccqns_drivers.triggers import GUARD_STATES, ambiguous, is_worth_guarding, slipped, spare_passes
from ccqns_drivers.waveforms.program import Program, TooLarge, require_room
from ccqns_lab.core.arrays import Complexes

_TRANSIENT = (TimeoutError, ConnectionError, VisaIOError)
_FATAL_SIGNALS = ("SIGTERM", "SIGHUP", "SIGBREAK")
_log = logging.getLogger(__name__)


class Batch(NamedTuple):
    """Programs that are in the instrument together, by their positions in the job.

    If they are `guarded`, each pass over them ends with shots of the `GUARD_STATES`.
    """

    positions: range
    programs: Sequence[Program]
    upload: Any
    guarded: bool


def plan(
    controller: Controller,
    calibration: Calibration,
    programs: Sequence[Program],
    guards: Sequence[Program] = (),
) -> list[Batch]:
    """Halve the job until each part fits. Every limit has been checked when this returns."""

    def fitted(positions: range) -> list[Batch]:
        own = [programs[i] for i in positions]
        played = [*own, *guards] if len(own) > 1 else own
        try:
            require_room("circuits of one acquisition", len(played), controller.max_records())
            return [Batch(positions, own, controller.build(played, calibration), len(played) > len(own))]
        except TooLarge:
            if len(positions) == 1:
                raise
        half = len(positions) // 2
        return fitted(positions[:half]) + fitted(positions[half:])

    return fitted(range(len(programs))) if programs else []


def take_shots(
    controller: Controller,
    calibration: Calibration,
    batch: Batch,
    shots: int,
    discriminator: Discriminator | None = None,
) -> Iterator[tuple[int, Complexes]]:
    """The position of a program and its IQ shots, as each acquisition arrives.

    A guarded batch needs the discriminator. If its guards cannot show that each shot belongs to the circuit
    that it is booked to, the circuits are measured one at a time, where a missed trigger does no harm.
    """
    own = len(batch.positions)
    columns = own + batch.guarded * len(GUARD_STATES)
    spare = spare_passes(discriminator) if batch.guarded and discriminator else 0
    at_once = controller.max_records() // columns - spare
    worthwhile = is_worth_guarding(shots, spare, at_once)
    while shots and worthwhile:
        wanted = min(at_once, shots)
        records = _acquire(controller, calibration, batch.upload, wanted + spare, columns)
        if spare and discriminator:
            if slipped(records, discriminator):
                _log.warning(
                    "The guard shots read wrong: a trigger of %s was missed, or the readout has drifted. "
                    "The circuits are measured again, one at a time.",
                    controller.name,
                )
                break
            if ambiguous(records, discriminator):
                break
        yield from zip(batch.positions, records[:wanted, :own].T, strict=True)
        shots -= wanted
    for position, program in zip(batch.positions, batch.programs, strict=True) if shots else ():
        [alone] = plan(controller, calibration, [program])
        for _, points in take_shots(controller, calibration, alone, shots):
            yield position, points


def _acquire(
    controller: Controller, calibration: Calibration, upload: Any, shots: int, programs: int
) -> Complexes:
    retries_left = controller.retries()
    while True:
        try:
            controller.prepare(calibration)
            return _checked(controller.acquire(upload, shots), shots, programs)
        except (KeyboardInterrupt, SystemExit):
            _recover(controller)
            raise
        except _TRANSIENT as error:
            _recover(controller)
            if not retries_left:
                raise InstrumentError(
                    f"{controller.name} failed, with {controller.retries()} retries: {error}"
                ) from error
            _log.warning("%s failed, and will be tried again: %s", controller.name, error)
        retries_left -= 1
        switch_off(controller)
        time.sleep(controller.retry_pause_s())


def _recover(controller: Controller) -> None:
    """It comes before the outputs are switched off, which needs a working connection."""
    try:
        controller.recover()
    except Exception as error:
        _log.warning("The connection of %s could not be renewed: %s", controller.name, error)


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
            if isinstance(error, _TRANSIENT):
                _recover(controller)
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
