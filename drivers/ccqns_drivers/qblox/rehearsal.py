"""A Qblox Cluster with no hardware and a simulated qubit behind it."""

import tempfile
from collections.abc import Mapping
from contextlib import chdir
from typing import Any

from qblox_instruments import Cluster, ClusterType, DummyBinnedAcquisitionData

from ccqns_drivers.qblox.q1asm import SAMPLE_RATE
from ccqns_drivers.qblox.rendering import render
from ccqns_drivers.qblox.shots import ACQUISITION, SHOT_LABEL
from ccqns_drivers.virtual.qubit import VirtualQubit


class RehearsalCluster(Cluster):
    """Stands in for `qblox_instruments.Cluster` in a station file. It never opens a connection.

    The vendor's dummy cluster checks every call and assembles the programs. q1simulator then runs one
    pass of them, what it renders drives the qubit, and the qubit's shots become the acquisition.

    Args:
        modules: For each slot in use, "QCM", "QRM", "QCM-RF", "QRM-RF" or "QRC".
        qubit: `factory`, `options`, `full_scale_rabi_mhz` and `separation`, as in the bundled station file.
    """

    def __init__(self, name: str, *, modules: Mapping[int, str], qubit: Mapping[str, Any]) -> None:
        self._kinds = dict(modules)
        self._qubit = VirtualQubit(qubit)
        self._waiting: list[Any] = []
        super().__init__(
            name, dummy_cfg={slot: ClusterType(f"Cluster {kind}") for slot, kind in modules.items()}
        )

    def reseed(self, seed: int) -> None:
        self._qubit.reseed(seed)

    def _set_sequence(self, *args: Any, **kwargs: Any) -> None:
        """The assembler leaves its files in the working folder, so it is given another."""
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, chdir(scratch):
            super()._set_sequence(*args, **kwargs)

    def start_sequencer(self, slot: int, sequencer: int) -> None:
        """The second start of an acquisition sets off the measurement."""
        self._waiting.append(self.modules[slot - 1].sequencers[sequencer])
        if len(self._waiting) == 2:
            pair, self._waiting = self._waiting, []
            self._measure(*sorted(pair, key=lambda each: bool(each.sequence.cache.get()["acquisitions"])))
        super().start_sequencer(slot, sequencer)

    def _measure(self, drive: Any, readout: Any) -> None:
        (driven, tone), acquisitions = render([drive, readout], self._kinds, skip_loop=SHOT_LABEL)
        if drive.parent.is_rf_type:
            settings = {
                name: parameter.cache.get(get_if_invalid=False)
                for name, parameter in drive.parameters.items()
            }
            output = next(
                name[-1] for name, value in settings.items() if "connect_out" in name and value == "IQ"
            )
            lo = (
                drive.parent.parameters.get(f"out{output}_in{output}_lo_freq")
                or drive.parent.parameters[f"out{output}_lo_freq"]
            )
            self._qubit.drive_at(lo() + drive.nco_freq())
        # A tone during which nothing is acquired is the initialisation pulse.
        probabilities = self._qubit.read_during(tone, driven, 1 / SAMPLE_RATE, acquisitions)
        count = readout.sequence.cache.get()["acquisitions"][ACQUISITION]["num_bins"]
        points = self._qubit.shots(probabilities, count)
        bins = [DummyBinnedAcquisitionData((point.real, point.imag), 0, 1) for point in points.tolist()]
        readout.set_dummy_binned_acquisition_data(ACQUISITION, bins)
