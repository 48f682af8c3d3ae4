"""Measuring the qubit's frequency, the Rabi rate and the compression of the drive.

Each is read from a phase that grows with the length of a train. Every train is four times as long as the one
before, whose result tells how many whole turns it makes. So the errors of the gates that prepare and read the
qubit, which are not yet calibrated, only add a phase that does not grow.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from ccqns_drivers.backend import StationBackend
from ccqns_drivers.calibration import Calibration
from ccqns_drivers.controller import InstrumentError
from ccqns_drivers.station import the_one, write_calibration
from ccqns_drivers.waveforms.drive import MAX_COMPRESSION, MHZ
from ccqns_drivers.waveforms.gates import gate_samples
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.errors import DoubtfulResult, InputError, require_whole
from ccqns_lab.core.measurements import Setting
from ccqns_lab.core.records import Estimate
from ccqns_lab.core.scalars import takes_numbers
from ccqns_lab.io.circuits import tomography_circuit

_GROWTH = 4
_LENGTHS = [_GROWTH**power for power in range(6)]
# Of the strongest drive that designs may use. The third value tests the law that two would fit.
_PEAKS = (0.95, 0.65, 0.3)
# Four times this error of a phase stays five standard deviations short of half a turn.
_LARGEST_PHASE_ERROR = math.pi / (5 * _GROWTH)
# The phase that calibrated gates may still add, in radians, by which every error is widened.
_GATE_PHASE = 0.01
_SIGNIFICANT = 5


@takes_numbers("shots", "seed")
def calibrate(
    station: str | Path | StationBackend,
    *,
    out: str | Path | None = None,
    shots: int = 2000,
    seed: int | None = None,
) -> dict[str, Estimate]:
    """Measure `qubit_frequency_hz`, `full_scale_rabi_mhz` and `compression`, and write them to the station.

    Ramsey fringes give the frequency. Trains of pulses at three amplitudes a give the other two, from
    Ω = full_scale_rabi·a·(1 − compression·a²). Both are measured twice, as each needs the other. The
    station's values must be good enough to start from: the Rabi rate within 20%, and the frequency within a
    tenth of 1/(gate width).

    Args:
        station: A station file, or an open backend, whose `Calibration` is then set.
        out: Where the file goes, with its comments and all other values kept. By default it is rewritten.
        shots: For each circuit.
        seed: For a simulated instrument.

    Returns:
        The three values by name, each with its standard error, in the unit that its name ends in.

    Raises:
        InstrumentError: If the qubit does not answer as it should. Nothing is then changed.

    Warns:
        DoubtfulResult: If the drive does not follow that law.

    Examples:
        This virtual qubit has a Rabi rate of 250 MHz, and its station believes in 240 MHz:

        >>> from ccqns_drivers import virtual_station_file
        >>> text = virtual_station_file().read_text().replace("{initial_value: 250}", "{initial_value: 240}")
        >>> _ = Path("quiet.toml").write_text("")
        >>> _ = Path("station.yaml").write_text(text.replace("device: gaussian-line", "device: quiet.toml"))
        >>> round(calibrate("station.yaml", seed=1)["full_scale_rabi_mhz"].value, 1)
        250.0
    """
    shots = require_whole("shots", shots, 100)
    if isinstance(station, StationBackend):
        if out is not None:
            raise InputError("With `out`, the station must be a file, but is an open backend.")
        return _Calibrator(station, shots, seed).run()
    with StationBackend.from_file(station) as backend:
        found = _Calibrator(backend, shots, seed).run()
    values = {name: estimate.value for name, estimate in found.items()}
    try:
        write_calibration(station, station if out is None else out, values)
    except (OSError, InputError) as error:
        error.add_note(
            f"The values are {', '.join(f'{name} = {value!r}' for name, value in values.items())}."
        )
        raise
    return found


class _Calibrator:
    def __init__(self, backend: StationBackend, shots: int, seed: int | None) -> None:
        self._backend, self._shots = backend, shots
        self._calibration = the_one(Calibration, backend.station)
        self._seeds = None if seed is None else np.random.default_rng(seed)
        self._dt = backend.limits.grid

    def run(self) -> dict[str, Estimate]:
        calibration = self._calibration
        calibration.required("qubit_frequency_hz")
        with ExitStack() as on_failure:
            for name in ("qubit_frequency_hz", "full_scale_rabi_mhz", "compression"):
                on_failure.callback(calibration.parameters[name].set, calibration.parameters[name].get())
            first = self._tune_frequency()
            self._tune_amplitude()
            second = self._tune_frequency()
            _require_followed(first, second)
            rabi, compression, misfit = self._tune_amplitude()
            on_failure.pop_all()
        if misfit > _SIGNIFICANT:
            warnings.warn(
                f"The Rabi rate misses a·(1 − compression·a²) by {misfit:.0f} standard errors. Lower "
                "max_amplitude, or design with one pulse throughout. A transmon needs anharmonicity_mhz.",
                DoubtfulResult,
                stacklevel=1,
            )
        frequency = Estimate(calibration.qubit_frequency_hz(), second.stderr, "Hz")
        return {"qubit_frequency_hz": frequency, "full_scale_rabi_mhz": rabi, "compression": compression}

    def _tune_frequency(self) -> Estimate:
        """Move the drive to the qubit, and return by how many Hz."""
        wait = gate_samples(self._calibration.drive(self._dt)) * self._dt
        lengths = [*_LENGTHS, _GROWTH * _LENGTHS[-1]]
        phase = self._phase_per_cycle(PulseSequence("ramsey", wait), "xy", 0.0, lengths)
        # A qubit above the drive turns about −z.
        detuning = Estimate(-phase.value / wait / math.tau, phase.stderr / wait / math.tau, "Hz")
        self._calibration.qubit_frequency_hz(self._calibration.qubit_frequency_hz() + detuning.value)
        return detuning

    def _tune_amplitude(self) -> tuple[Estimate, Estimate, float]:
        """Set the Rabi rate and the compression. Also returns the misfit in standard errors."""
        drive = self._calibration.drive(self._dt)
        strongest = drive.limits.max_rabi or math.inf
        width = drive.samples_covering(max(math.tau / strongest, drive.limits.min_width)) * self._dt
        rows, angles = [], []
        for peak in _PEAKS:
            # The first pulse must miss its angle by less than half a turn.
            area = peak * min(strongest * width / 2, math.tau)
            pulse = PulseSequence("rabi", width, 1, (Pulse(0.0, area, width),))
            angle = self._phase_per_cycle(pulse, "zx", area, _LENGTHS)
            # A transmon's corrections are taken to do their work, so they are left out here.
            sent = np.abs(replace(drive, anharmonicity=None).samples(pulse, "a pulse"))
            rows.append(np.array([sent.sum(), -np.sum(sent**3)]) * self._dt * MHZ / angle.stderr)
            angles.append(angle.value / angle.stderr)
        inverse = np.linalg.pinv(rows)
        rabi, loss = solution = inverse @ angles
        compression = float(loss / rabi)
        errors = np.linalg.norm([inverse[0], (inverse[1] - compression * inverse[0]) / rabi], axis=1)
        if not (rabi > 0 and abs(compression) <= MAX_COMPRESSION):
            raise InstrumentError(
                f"The compression must lie within ±{MAX_COMPRESSION}, but the pulses give {compression:.3g} "
                f"± {errors[1]:.2g} at a full scale of {rabi:.4g} MHz. Start from a better "
                "full_scale_rabi_mhz, or attenuate the line so that it is linear over more of its range."
            )
        self._calibration.full_scale_rabi_mhz(float(rabi))
        self._calibration.compression(compression)
        misfit = float(np.linalg.norm(np.array(rows) @ solution - angles))
        return Estimate(float(rabi), float(errors[0]), "MHz"), Estimate(compression, float(errors[1])), misfit

    def _phase_per_cycle(
        self, cycle: PulseSequence, plane: str, guess: float, lengths: list[int]
    ) -> Estimate:
        """The angle by which one cycle turns the first axis of the plane towards the second."""
        found = None
        for length, phase, error in self._phases(cycle, plane, lengths):
            guess += math.remainder(phase - guess * length, math.tau) / length
            found = Estimate(guess, math.hypot(error, _GATE_PHASE) / length)
        if found is None:
            raise InstrumentError(
                f"The qubit must show a phase after one {cycle.name} cycle of {cycle.cycle * 1e9:.4g} ns, "
                "but shows too little contrast. Use more shots, or start from better values."
            )
        return found

    def _phases(
        self, cycle: PulseSequence, plane: str, lengths: list[int]
    ) -> Iterator[tuple[int, float, float]]:
        """The phase and its error for each length that can be played and leaves the qubit coherent."""
        settings = [Setting(plane[0] + sign, axis) for axis in plane for sign in "+-"]
        for length in lengths:
            circuits = [
                tomography_circuit(replace(cycle, repetitions=length), setting) for setting in settings
            ]
            seed = None if self._seeds is None else int(self._seeds.integers(2**32))
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Preparation and basis pulses", DoubtfulResult)
                    counts = self._backend.run(circuits, shots=self._shots, seed_simulator=seed).result()
            except InputError:
                if length == 1:
                    raise
                return
            means = np.array([1 - 2 * count.get("1", 0) / self._shots for count in counts.get_counts()])
            # Opposite preparations cancel the readout's offset.
            along, across = (means[::2] - means[1::2]) / 2
            spread = 1 / math.sqrt(2 * self._shots)
            if spread > _LARGEST_PHASE_ERROR * (radius := math.hypot(along, across)):
                return
            yield length, math.atan2(across, along), spread / radius


def _require_followed(first: Estimate, second: Estimate) -> None:
    """Moving the drive by the first detuning must have removed it, unless it was too small to tell."""
    if abs(second.value) < max(abs(first.value) / 2, _SIGNIFICANT * math.hypot(first.stderr, second.stderr)):
        return
    facts = (
        f"Moving the drive by the detuning of {first.value:.4g} Hz must remove it, "
        f"but leaves {second.value:.4g} Hz."
    )
    causes = {
        1: "The source does not follow qubit_frequency_hz: give the controller its drive_lo.",
        2: "I and Q are swapped, or the qubit is on the lower sideband.",
    }
    for factor, cause in causes.items():
        if abs(second.value - factor * first.value) < abs(first.value) / 4:
            raise InstrumentError(f"{facts} {cause}")
    warnings.warn(f"{facts} The qubit's frequency is not steady.", DoubtfulResult, stacklevel=1)
