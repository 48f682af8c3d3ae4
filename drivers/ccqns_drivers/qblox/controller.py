"""The Qblox Cluster as a station's controller."""

import logging
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from qcodes.validators import Ints, Numbers

from ccqns_drivers.calibration import Calibration
from ccqns_drivers.controller import Controller, find_instrument, find_parameter
from ccqns_drivers.qblox import q1asm
from ccqns_drivers.qblox.port import Port
from ccqns_drivers.qblox.shots import ACQUISITION, ShotPrograms, integration_length, shot_programs
from ccqns_drivers.virtual.qubit import MOST_SAMPLES
from ccqns_drivers.waveforms.program import Program
from ccqns_lab.core.arrays import Complexes
from ccqns_lab.core.errors import InputError

_POLL = 0.005
_log = logging.getLogger(__name__)


class QbloxController(Controller):
    """Drives through a QCM or QRM and reads through a QRM, each baseband or RF. A QRC does either, or both.

    Only the two sequencers named here, and their LOs, are touched.

    Args:
        cluster: The name of the station's `qblox_instruments.Cluster`.
        drive_output: The RF output, or the pair of baseband outputs, that drives the qubit.
        readout_output: On a QRC, the output and input of the readout: 0 or 1.
        readout_lo: The frequency parameter of a baseband readout's external source.
    """

    def __init__(
        self,
        name: str,
        *,
        cluster: str,
        drive_slot: int,
        readout_slot: int,
        drive_output: int = 0,
        drive_sequencer: int = 0,
        readout_sequencer: int = 0,
        readout_lo: str | None = None,
        readout_output: int = 0,
        **kwargs: Any,
    ) -> None:
        self._cluster = instrument = find_instrument(cluster)
        if hasattr(instrument, "reseed"):  # A rehearsal, whose qubit forgets its noise from shot to shot.
            self.keeps_time, self.most_samples = False, MOST_SAMPLES
        self._drive = Port(instrument, drive_slot, drive_sequencer, drive_output)
        self._readout = Port(instrument, readout_slot, readout_sequencer, readout_output)
        if self._readout.is_qrc:
            is_shared = drive_slot == readout_slot and (
                drive_output == readout_output or drive_sequencer == readout_sequencer
            )
            if is_shared or not self._readout.can_read:
                raise InputError(
                    "On a QRC, the readout must have output 0 or 1 and one of the sequencers 0 to 7, neither "
                    f"of them the drive's, but has output {readout_output} and sequencer {readout_sequencer}."
                )
        elif not self._readout.can_read or drive_slot == readout_slot:
            raise InputError(
                f"readout_slot must hold a QRM that does not drive the qubit, but is {readout_slot}."
            )
        self._readout_lo = find_parameter(readout_lo) if readout_lo else None
        super().__init__(name, **kwargs)
        self.max_records.vals = Ints(1, q1asm.MAX_BINS)
        self.add_settings(
            ("readout_if_mhz", "Readout frequency above its LO", "MHz", Numbers(-500, 500), 50),
            ("timeout_s", "Wait beyond an acquisition's own duration", "s", Numbers(0, 1e5), 10),
        )

    @property
    def sample_rate(self) -> float:
        return q1asm.SAMPLE_RATE

    def build(self, programs: Sequence[Program], calibration: Calibration) -> ShotPrograms:
        self._tunings(calibration)
        build = partial(shot_programs, programs, calibration, self._drive.max_instructions)
        # Several circuits that do not fit are split up, which keeps them exact.
        return q1asm.exact_or_compact(build) if len(programs) == 1 else build(False)

    def prepare(self, calibration: Calibration) -> None:
        self.stop()
        for port, tuning in zip((self._drive, self._readout), self._tunings(calibration), strict=True):
            port.configure(*tuning)
        self._readout.listen(integration_length(calibration))
        if self._readout_lo is not None:
            self._readout_lo.set(self._readout_lo_frequency(calibration))
        super().prepare(calibration)

    def acquire(self, batch: ShotPrograms, shots: int) -> Complexes:
        ports = (self._drive, self._readout)
        for port, sequence in zip(ports, batch.for_shots(shots), strict=True):
            port.set(sequence=sequence)
        self._readout.sequencer.delete_acquisition_data(all=True)
        for port in ports:
            port.arm()
        for port in ports:
            port.sequencer.start_sequencer()
        self._wait(shots * batch.round_time + self.timeout_s())
        bins = self._readout.sequencer.get_acquisitions(as_numpy=True)[ACQUISITION]["acquisition"]["bins"]
        points = bins["integration"]["path0"] + 1j * bins["integration"]["path1"]
        # A bin that was filled twice holds an average, not a shot.
        return np.where(bins["avg_cnt"] == 1, points, np.nan)

    def stop(self) -> None:
        with ExitStack() as stack:
            stack.callback(self._readout.stop)
            self._drive.stop()

    def recover(self) -> None:
        if hasattr(self._cluster, "reconnect"):
            self._cluster.reconnect()
        else:
            _log.warning(
                "The connection to %s cannot be renewed, which takes qblox-instruments 1.3.1. "
                "If errors follow, open the station again.",
                self._cluster.name,
            )

    @property
    def is_simulated(self) -> bool:  # type: ignore[override]
        return hasattr(self._cluster, "reseed")

    def reseed(self, seed: int) -> None:
        if self.is_simulated:
            self._cluster.reseed(seed)

    def _tunings(self, calibration: Calibration) -> list[tuple[float, float]]:
        return [
            self._drive.tuning(self.drive_lo_frequency(calibration), self.drive_if_mhz() * 1e6, "drive"),
            self._readout.tuning(
                self._readout_lo_frequency(calibration), self.readout_if_mhz() * 1e6, "readout"
            ),
        ]

    def _readout_lo_frequency(self, calibration: Calibration) -> float:
        return float(calibration.required("readout_frequency_hz") - self.readout_if_mhz() * 1e6)

    def _wait(self, patience: float) -> None:
        """The vendor's own wait counts in minutes, and does not watch the other sequencer."""
        deadline = time.monotonic() + patience
        while not (self._drive.has_finished() and self._readout.has_finished("ACQ_BINNING_DONE")):
            if time.monotonic() > deadline:
                raise TimeoutError(
                    f"The sequencers did not finish within {patience:.3g} s. "
                    "They wait for every other sequencer of the cluster that has sync_en set."
                )
            time.sleep(_POLL)
