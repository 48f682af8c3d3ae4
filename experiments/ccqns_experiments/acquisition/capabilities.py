"""What a backend can play, and within which limits."""

import math
from typing import Any

from qiskit.providers import BackendV2

from ccqns_lab.control.pairs import PairSequence
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import AnalysisOptions, DriveLimits, tighter_limits
from ccqns_lab.io.circuits import PULSE_TRAIN

# IBM's page "Workload usage" gives this many seconds for loading a job into the control electronics.
_IBM_LOADING = 2.0
_LONGEST_TRAIN_JOB = 1800.0
_SIMULATORS = (
    "ccqns_sim",
    "qiskit_aer",
    "qiskit_ibm_runtime.fake_provider",
    "qiskit.providers.fake_provider",
    "qiskit.providers.basic_provider",
)


def is_from(backend: BackendV2, *packages: str) -> bool:
    """Whether its class, or one of its bases, is of one of these packages."""
    return any(kind.__module__.startswith(packages) for kind in type(backend).__mro__)


def is_simulated(backend: BackendV2) -> bool:
    return bool(getattr(backend, "is_simulated", False)) or is_from(backend, *_SIMULATORS)


def may_charge(backend: BackendV2) -> bool:
    """Any backend may, but for simulators and the lab's own instruments."""
    return not (is_simulated(backend) or is_from(backend, "ccqns_drivers"))


def loading_seconds(backend: BackendV2) -> float:
    """A fake backend counts them too, so that a rehearsal plans as the real run will."""
    return _IBM_LOADING if is_from(backend, "qiskit_ibm_runtime") else 0.0


def job_seconds_limit(backend: BackendV2) -> float:
    """For a job of pulse trains. A simulator takes no longer for more shots."""
    return math.inf if is_simulated(backend) else getattr(backend, "max_job_seconds", _LONGEST_TRAIN_JOB)


def rep_delay_of(backend: BackendV2, asked: float | None) -> float:
    """From one shot's end to the next one's start, in seconds, or 0 if nothing says."""
    if asked is None:
        return getattr(backend, "default_rep_delay", None) or 0.0
    low, high = getattr(_configuration(backend), "rep_delay_range", None) or (0.0, math.inf)
    if not low <= asked <= high * (1 + 1e-9):
        raise InputError(
            f"rep_delay must lie between {low * 1e6:g} and {high * 1e6:g} µs on {backend.name}, "
            f"but is {asked * 1e6:g} µs."
        )
    return asked


def stated_error(backend: BackendV2, name: str, qubit: int) -> float | None:
    """Of an instruction on one qubit, by the backend's last calibration."""
    target = backend.target
    return getattr((target[name] or {}).get((qubit,)), "error", None) if name in target else None


def stated_t2(backend: BackendV2, qubit: int) -> float | None:
    stated = backend.target.qubit_properties
    return getattr(stated[qubit], "t2", None) if stated else None


def why_uncalibrated(backend: BackendV2, qubit: int) -> str | None:
    """IBM keeps a qubit whose calibration failed in the target, and gives its gates an error of 1."""
    for gate in ("sx", "x", "rx", "r"):
        if (stated_error(backend, gate, qubit) or 0) >= 1:
            return (
                f"{backend.name} states an error of 1 for its gate {gate}, which marks a failed calibration"
            )
    if (error := stated_error(backend, "measure", qubit) or 0) >= 0.5:
        return f"{backend.name} states a readout error of {error:.2g} for it, which is no better than a guess"
    return None


def _configuration(backend: BackendV2) -> Any:
    return backend.configuration() if hasattr(backend, "configuration") else None


def within(backend: BackendV2, limits: DriveLimits | None) -> BackendV2:
    """The backend, with the pulses that it adds to a train kept to these limits, if it can be told them."""
    return backend.within(limits) if limits and hasattr(backend, "within") else backend


def shots_limit(backend: BackendV2) -> int | None:
    """The most shots of one job, if the backend states that."""
    return getattr(backend, "max_shots", None) or getattr(_configuration(backend), "max_shots", None)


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


def require_pulse_trains(backend: BackendV2) -> None:
    if PULSE_TRAIN not in backend.target:
        raise InputError(
            f"The backend's target must have the {PULSE_TRAIN!r} instruction, but {backend.name} lacks it. "
            "For a gate-level backend, use `run_adaptive`."
        )
