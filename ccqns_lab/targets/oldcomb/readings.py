"""The coefficients that the comb reads: on the right branch, and with the static detuning taken out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from ccqns_lab.control.requests import is_holdout
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import REFERENCE, Measurements
from ccqns_lab.core.options import Logarithm
from ccqns_lab.core.records import Estimate
from ccqns_lab.forward.comb import comb_matrix
from ccqns_lab.inference.bloch import bloch_map, calibrate
from ccqns_lab.inference.coefficients import (
    FROM_GENERATOR,
    Coefficients,
    coefficients_of,
    rotation_vector,
    stack,
    warnings_about,
)
from ccqns_lab.inference.comb import Comb, NoComb, find_comb
from ccqns_lab.inference.comb_inversion import READ, Table, invert_real
from ccqns_lab.targets.oldcomb.detuning import detuning_generator, estimate_detuning
from ccqns_lab.targets.oldcomb.trains import train_of
from ccqns_lab.theory.kramers_kronig import conjugate_part

_CHANNEL_PAIRS = (("x1", "xy"), ("z1", "zy"))
_LARGEST_AMPLITUDE_ERROR = 0.04
_LARGEST_DETUNING = 0.25  # Of the comb spacing.
_LARGEST_SLOW_TURN = 4 * np.pi  # At the first harmonic.
_END_EFFECT = 0.1  # Of one cycle's decay.
_SCAN_STEPS = (100, 2000)
# An angle in radians by which a rough prediction of a train's rotation may be off.
_ROUGHNESS = 0.7


@dataclass(frozen=True, eq=False)
class Readings:
    """A comb and what its sequences measured. `detuning` is in rad/s, and None if no setting sees it."""

    comb: Comb
    table: Table
    detuning: Estimate | None
    calibrated: bool
    warnings: tuple[str, ...]


def read_comb(
    sequences: Sequence[PulseSequence], measurements: Measurements, logarithm: Logarithm
) -> Readings:
    calibration = calibrate(measurements)
    maps = {
        each: bloch_map(each, measurements.grid(each.name), calibration)
        for each in sequences
        if each.name in measurements and not is_holdout(each.name)
    }
    principal = {each: coefficients_of(each, bloch, logarithm, np.zeros(3)) for each, bloch in maps.items()}
    channels = max(_CHANNEL_PAIRS, key=lambda pair: sum(each.has(*pair) for each in principal.values()))
    usable = [each.sequence for each in principal.values() if each.has(*channels)]
    if len(usable) < len(principal) / 2:
        raise NoComb(
            "The comb needs at least the preparations x+ and z+, each measured along x, but "
            f"{len(principal) - len(usable)} of the {len(principal)} sequences have too few settings."
        )
    comb = find_comb(usable, channels)
    measured = [principal[each] for each in comb.sequences]
    expected, amplitude_error, detuning = _expected_rotations(comb, measured)
    measured = [
        coefficients_of(each.sequence, maps[each.sequence], logarithm, rotation)
        if np.linalg.norm(rotation) > np.pi / 4
        else each
        for each, rotation in zip(measured, expected, strict=True)
    ]
    measured = [_allowing_for_turn(each, amplitude_error) for each in measured]
    estimate = estimate_detuning(measured, detuning)
    if estimate is not None and abs(estimate.value) > 2 * estimate.stderr:
        measured = [_without_detuning(each, estimate.value) for each in measured]
    return Readings(comb, _table(measured), estimate, REFERENCE in measurements, warnings_about(measured))


def _table(measured: Sequence[Coefficients]) -> Table:
    known = np.array([[each.has(channel) for each in measured] for channel in READ])
    by_axis = np.array([each.logarithm == "axis" for each in measured])
    return Table(tuple(each.sequence for each in measured), *stack(measured, READ), known.ravel(), by_axis)


def _allowing_for_turn(measured: Coefficients, amplitude_error: float) -> Coefficients:
    """Wider errors for a train that an amplitude error turns far, which the comb's filters do not know.

    The turn within a cycle mixes unequal decays along x and z, and near a multiple of π the logarithm
    magnifies what the train's two ends add.
    """
    sequence = measured.sequence
    turn = abs(amplitude_error) * float(np.linalg.norm(train_of(sequence).drive))
    if turn < _ROUGHNESS:
        return measured
    x, z = measured.values[::2, 0] * measured.known[::2, 0]
    magnification = 1 / max(abs(np.sinc(measured.values[0, 2] / np.pi)), 0.02)
    allowance = abs(x - z) * (turn + _END_EFFECT * magnification) / sequence.repetitions
    return replace(measured, covariance=measured.covariance + allowance**2 * np.eye(12))


def _without_detuning(measured: Coefficients, detuning: float) -> Coefficients:
    generator = detuning_generator(measured.sequence, detuning, whole_map=measured.has("xz", "zx"))
    return replace(measured, values=measured.values - (FROM_GENERATOR @ generator.ravel()).reshape(3, 4))


def _expected_rotations(comb: Comb, measured: Sequence[Coefficients]) -> tuple[Floats, float, float]:
    """Rough rotation vectors, which can exceed π, and a rough amplitude error and detuning.

    Decays do not depend on the branch, and causality turns them into the rotations that the noise makes.
    Scans then find the amplitude error, detuning and slow noise that best explain the rest, up to 2π.
    """
    table = _table(measured)
    real = invert_real(replace(comb, resamples=()), table).values(table)
    imaginary, _ = conjugate_part(comb.real, real, comb.real)
    rows = comb_matrix(comb.sequences, comb.real * comb.fundamental, comb.channels[1])
    expected = np.outer((rows @ (real + 1j * imaginary)).real, [0.0, 1.0, 0.0])

    generators = [(FROM_GENERATOR.T @ each.values.ravel()).reshape(3, 4) for each in measured]
    seen = np.array([rotation_vector(each) for each in generators])
    trains = [train_of(each) for each in comb.sequences]
    areas = np.array([train.area * each.has("xz") for train, each in zip(trains, measured, strict=True)])
    drives = np.array([train.drive for train in trains])
    # Slow noise that no tooth sees adds −1/ω to Im S̃⁽⁺⁾.
    slow = np.outer(rows.imag @ (1 / np.maximum(comb.real, 1)) / comb.duration, [0.0, 1.0, 0.0])
    slopes = np.array([drives, areas, slow])
    largest = (_LARGEST_AMPLITUDE_ERROR, _LARGEST_DETUNING * comb.fundamental, _LARGEST_SLOW_TURN)
    sizes = np.zeros(3)
    for index in (0, 1, 2) * 2:
        sizes[index] = 0
        others = expected + np.tensordot(sizes, slopes, 1)
        sizes[index] = _best_fit(seen, others, slopes[index], largest[index], signed=index != 2)
    return expected + np.tensordot(sizes, slopes, 1), float(sizes[0]), float(sizes[1])


def _best_fit(seen: Floats, expected: Floats, slopes: Floats, largest: float, *, signed: bool) -> float:
    """The x, small if in doubt, for which the rotations `expected + x·slopes` lie nearest to those seen."""
    steps = int(np.clip(largest * np.abs(slopes).max() / (_ROUGHNESS / 2), *_SCAN_STEPS))
    scan = np.arange(-steps if signed else 0, steps + 1) / steps
    trials = expected + largest * scan[:, None, None] * slopes
    quaternions = Rotation.from_rotvec(trials.reshape(-1, 3)).as_quat().reshape(len(scan), -1, 4)
    overlap = np.abs((quaternions * Rotation.from_rotvec(seen).as_quat()).sum(axis=-1))
    angles = 2 * np.arccos(np.minimum(overlap, 1))
    misfit = np.log1p((angles / _ROUGHNESS) ** 2).sum(axis=1)
    return float(largest * scan[np.argmin(misfit + scan**2)])
