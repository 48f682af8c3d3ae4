"""What a backend can play, and within which limits."""

from qiskit.providers import BackendV2

from ccqns_lab.control.pairs import PairSequence
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import AnalysisOptions, DriveLimits
from ccqns_lab.io.circuits import PULSE_TRAIN


def shots_limit(backend: BackendV2) -> int | None:
    """The most shots of one job, if the backend states that."""
    stated = backend.configuration() if hasattr(backend, "configuration") else None
    return getattr(backend, "max_shots", None) or getattr(stated, "max_shots", None)


def as_played(backend: BackendV2 | None, sequence: PulseSequence) -> PulseSequence:
    """The sequence on the backend's sample grid, if it has one."""
    snap = getattr(backend, "as_played", None)
    if snap and isinstance(sequence, PairSequence):
        return PairSequence.of(*map(snap, sequence.trains))
    return snap(sequence) if snap else sequence


def require_two_qubits(backend: BackendV2) -> None:
    if backend.num_qubits < 2:
        raise InputError(
            f"The target `cross` must drive and read two qubits at once, but {backend.name} has only one. "
            "Measure with your own programs, from `ccqns design --target cross`."
        )


def drive_limits(backend: BackendV2 | None) -> DriveLimits | None:
    return getattr(backend, "limits", None)


def playable_limits(backend: BackendV2 | None, options: AnalysisOptions) -> DriveLimits | None:
    return tighter_limits(drive_limits(backend), options.limits)


def tighter_limits(hardware: DriveLimits | None, asked: DriveLimits | None) -> DriveLimits | None:
    """The tighter of the two, limit by limit."""
    if hardware is None or asked is None:
        return hardware or asked
    return DriveLimits(
        min_width=max(hardware.min_width, asked.min_width),
        max_rabi=min(filter(None, (hardware.max_rabi, asked.max_rabi)), default=None),
        max_pulses=min(filter(None, (hardware.max_pulses, asked.max_pulses)), default=None),
        grid=hardware.grid * max(1, round(asked.grid / hardware.grid)),
        one_pulse=hardware.one_pulse or asked.one_pulse,
        max_duration=min(filter(None, (hardware.max_duration, asked.max_duration)), default=None),
    )


def require_pulse_trains(backend: BackendV2) -> None:
    if PULSE_TRAIN not in backend.target:
        raise InputError(
            f"The backend's target must have the {PULSE_TRAIN!r} instruction, but {backend.name} lacks it. "
            "For a gate-level backend, use `run_adaptive`."
        )
