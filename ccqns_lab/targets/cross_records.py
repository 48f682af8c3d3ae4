"""The slow cross-spectrum, from records of two qubits against time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri_exp
from scipy.stats import chi2

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.records import Check, Spectrum
from ccqns_lab.core.timed import PairShotRecord, Record, ShotRecord
from ccqns_lab.estimators.cross_periodogram import Octaves, octaves
from ccqns_lab.results.result import Result

_CLEAR, _MOST_SIGMA = 3.0, 37.0
# The readout crosstalk that is allowed for where the shots' phases do not cancel it.
_LEAK, _ALIKE = 0.05, 0.1
_LEAKING = (
    "Both qubits' timed shots go through their phases alike, so readout crosstalk would pose as slow shared "
    f"noise. The error bars allow for {_LEAK:.0%} of it. To cancel it, add π to qubit 1's phase in every "
    "second round."
)
_NOTHING = "The two records must have a stretch in common from which a spectrum can be read, but have none."


def with_welch_estimate(result: Result, own: Sequence[Record]) -> Result:
    """With the estimator `record`: Welch's, in octaves, from each qubit's own record."""
    doubts = list[str]()
    if (bands := octaves(own, doubts)) is None:
        if not result.spectra:
            raise InputError(" ".join([_NOTHING, *dict.fromkeys(doubts)]))
        return replace(result, warnings=(*result.warnings, f"The records are left out. {_NOTHING}", *doubts))
    leak = _LEAK * _is_leaky(*own) * bands.values[:2].clip(0).sum(axis=0)
    values, stderr = _positive(bands.values), bands.stderr
    stderr[2] = np.hypot(stderr[2], leak)

    def spectrum(quantity: str, value: Floats, error: Floats) -> Spectrum:
        return Spectrum(quantity, "record", bands.omega, value, error)

    cross, error = values[2] + 1j * values[3], np.hypot(*stderr[2:]) / np.sqrt(2)
    full = np.where((values[:2] > _CLEAR * stderr[:2]).all(axis=0), np.sqrt(values[0] * values[1]), np.nan)
    size = np.where(np.abs(cross) > _CLEAR * error, np.abs(cross), np.nan)
    spectra = (
        spectrum("re_s_01", values[2], stderr[2]),
        spectrum("im_s_01", values[3], stderr[3]),
        spectrum("coherence_01", np.abs(cross) / full, error / full),
        spectrum("phase_01", np.angle(cross) + 0 * size, error / size),
    )
    qubits = result.qubits or (Result(target="record", status="converged"),) * 2
    return replace(
        result,
        spectra=result.spectra + spectra,
        checks=(*result.checks, _finding(bands, leak)),
        warnings=(*result.warnings, *dict.fromkeys(doubts), *[_LEAKING] * bool(leak.any())),
        qubits=tuple(
            replace(each, spectra=(*each.spectra, spectrum("re_s_plus", values[qubit], stderr[qubit])))
            for qubit, each in enumerate(qubits)
        ),
    )


def of_each_qubit(records: Sequence[Record]) -> tuple[Record, Record]:
    joint = [record for record in records if isinstance(record, PairShotRecord)]
    if len(joint) == len(records):
        return PairShotRecord.joined(joint).qubits
    if len(records) != 2 or joint:
        raise InputError(
            "The target `cross` must have timed shots of a pair, or else one record for qubit 0 and then one "
            f"for qubit 1, but has {len(records) - len(joint)} of one qubit and {len(joint)} of a pair."
        )
    return records[0], records[1]


def _is_leaky(first: Record, second: Record) -> bool:
    if not (isinstance(first, ShotRecord) and isinstance(second, ShotRecord)):
        return False
    count = min(len(first), len(second))
    one, other = (
        np.exp(1j * each.phases[np.argsort(each.times, kind="stable")][:count]) for each in (first, second)
    )
    return bool(max(abs(np.mean(one * other)), abs(np.mean(one * other.conj()))) > _ALIKE)


def _positive(spectra: Floats) -> Floats:
    """The nearest positive semidefinite matrix in each band."""
    cross = spectra[2] + 1j * spectra[3]
    sizes, vectors = np.linalg.eigh(
        np.array([[spectra[0], cross], [cross.conj(), spectra[1]]]).transpose(2, 0, 1)
    )
    nearest = (vectors * sizes.clip(0)[:, None]) @ vectors.conj().swapaxes(1, 2)
    return np.stack(
        [nearest[:, 0, 0].real, nearest[:, 1, 1].real, nearest[:, 0, 1].real, nearest[:, 0, 1].imag]
    )


def _finding(bands: Octaves, leak: Floats) -> Check:
    """Without shared noise, each band's Re and Im S₀₁ scatter about 0 with the variance S₀₀·S₁₁/2n."""
    variance = bands.raw[0] * bands.raw[1] / (2 * bands.repeats)
    real = np.maximum(np.abs(bands.values[2]) - leak, 0)
    score = float((real**2 / (variance + bands.floor_variance[2]) + bands.values[3] ** 2 / variance).sum())
    sigma = float(np.clip(-ndtri_exp(chi2.logsf(score, 2 * len(real)) - np.log(2)), 0, _MOST_SIGMA))
    message = (
        f"The records show that these qubits share slow noise, at {sigma:.1f}σ."
        if sigma >= _CLEAR
        else f"The records agree with independent slow noise on the two qubits ({sigma:.1f}σ)."
    )
    return Check("shared_slow_noise", "pass", message, {"sigma": sigma, "detected": float(sigma >= _CLEAR)})
