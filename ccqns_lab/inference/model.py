"""The fitted noise, and what it predicts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import ALL_SETTINGS, PREPARED_AFFINE, Expectation, Measurements
from ccqns_lab.core.records import Estimate, Line
from ccqns_lab.forward.bloch_maps import STATICS, Readout, Response, by_spectrum
from ccqns_lab.forward.decays import decay_kernel
from ccqns_lab.spectra.background import Background
from ccqns_lab.spectra.cells import Cells
from ccqns_lab.spectra.lines import PEAK
from ccqns_lab.spectra.noise import Form

_BATCH = 32


@dataclass(frozen=True, eq=False)
class PredictedMap:
    """r → matrix[:, :3] @ r + matrix[:, 3] in the rotating frame, and the covariance of `matrix.ravel()`."""

    matrix: Floats
    covariance: Floats

    @property
    def stderr(self) -> Floats:
        return np.sqrt(np.diag(self.covariance)).reshape(3, 4)


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """A Gaussian, classical model of the noise, with a static detuning, T1 and a drive amplitude error.

    Predictions are for the qubit itself, without preparation and readout errors. Get a model from
    `Result.model` or `read_model`: its fields are not part of the API.
    """

    form: Form
    values: Floats
    covariance: Floats
    cells: Cells
    readout: Readout = field(default_factory=Readout)

    def __repr__(self) -> str:
        return f"<NoiseModel: a background and {len(self.form.shapes)} line(s)>"

    @property
    def lines(self) -> tuple[Line, ...]:
        return self.form.lines(self.values, self.covariance)

    @property
    def detuning(self) -> Estimate:
        """The static offset of the qubit's frequency, 2⟨B⟩."""
        return self._static("detuning", "rad/s")

    @property
    def relaxation(self) -> Estimate:
        """1/T1."""
        return self._static("relaxation", "1/s")

    @property
    def amplitude_error(self) -> Estimate:
        return self._static("amplitude_error", "")

    def with_statics(self, **statics: float) -> NoiseModel:
        """The same noise with another `detuning`, `relaxation` or `amplitude_error`."""
        values = self.values.copy()
        for name, value in statics.items():
            values[STATICS.index(name)] = value
        return replace(self, values=values)

    def spectrum(self, omega: ArrayLike) -> Complexes:
        """S̃⁽⁺⁾(ω) in 1/s."""
        omega = np.asarray(omega, dtype=float)
        return self.form.causal(self.values, omega.ravel())[0].reshape(omega.shape)

    def spectrum_stderr(self, omega: ArrayLike) -> Complexes:
        """The standard errors of Re and Im S̃⁽⁺⁾(ω), as the two parts of a complex array."""
        omega = np.asarray(omega, dtype=float)
        slopes = self.form.causal(self.values, omega.ravel())[1]
        return (self._stderr(slopes.real) + 1j * self._stderr(slopes.imag)).reshape(omega.shape)

    def response(self, sequences: Sequence[PulseSequence]) -> tuple[Response, Floats]:
        """The sequences' response, and their toggling-frame generators under this noise, shape (n, 4, 4)."""
        statics = self.values[: len(STATICS)]
        response = Response.at(sequences, statics, self.cells, refine=True)
        spectrum = self._on(response.cells)[0]
        response.update_fourth_order(spectrum)
        return response, response.generators(spectrum, statics)

    def bloch_map(self, sequence: PulseSequence) -> PredictedMap:
        return next(self._bloch_maps([sequence]))

    def expectations(self, sequences: Sequence[PulseSequence]) -> Measurements:
        """All 18 settings of each sequence, with standard errors."""
        pick = np.einsum("ab,pk->pabk", np.eye(3), PREPARED_AFFINE).reshape(18, 12)
        rows = []
        for sequence, bloch in zip(sequences, self._bloch_maps(sequences), strict=True):
            means = np.clip(pick @ bloch.matrix.ravel(), -1, 1)
            errors = np.sqrt(np.maximum(np.diag(pick @ bloch.covariance @ pick.T), 0))
            rows += [
                Expectation(sequence.name, *setting, float(mean), float(error))
                for setting, mean, error in zip(ALL_SETTINGS, means, errors, strict=True)
            ]
        return Measurements(rows)

    def gate_infidelity(self, gate: PulseSequence) -> Estimate:
        """1 − the average fidelity of a sequence, against the rotation that it makes without noise."""
        bloch = self.bloch_map(gate)
        ideal = np.pad(ideal_rotation(gate), ((0, 0), (0, 1))).ravel() / 6
        variance = max(float(ideal @ bloch.covariance @ ideal), 0)
        return Estimate(float(0.5 - ideal @ bloch.matrix.ravel()), float(np.sqrt(variance)))

    def t2(self, pulses: int = 1) -> Estimate:
        """When the coherence first falls to 1/e under ideal π pulses: 0 is Ramsey, 1 an echo, more CPMG."""
        times = 2 * np.pi / self.cells.resolution * np.geomspace(1e-4, 1e4, 161)
        past = next((index for index, time in enumerate(times) if self._decay(pulses, time)[0] > 1), 0)
        if past == 0:
            raise InputError(
                f"T2 must lie between {times[0]:g} and {times[-1]:g} s for these data to give it."
            )
        time = brentq(
            lambda time: self._decay(pulses, time)[0] - 1,
            *times[past - 1 : past + 1],
            xtol=1e-6 * times[past],
        )
        rate = (self._decay(pulses, 1.01 * time)[0] - self._decay(pulses, 0.99 * time)[0]) / (0.02 * time)
        return Estimate(time, float(self._stderr(self._decay(pulses, time)[1][None])[0] / abs(rate)), "s")

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON types, in seconds and rad/s. `values` is laid out as `Form` says."""
        return {
            "scale": self.form.background.scale,
            "nodes": self.form.background.nodes.tolist(),
            "shapes": list(self.form.shapes),
            "values": self.values.tolist(),
            "covariance": self.covariance.tolist(),
            "resolution": self.cells.resolution,
            "top": self.cells.top,
            "readout": asdict(self.readout),
        }

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> NoiseModel:
        try:
            background = Background(float(fields["scale"]), np.array(fields["nodes"], dtype=float))
            form = Form(len(STATICS), background, tuple(fields["shapes"]))
            size = form.line_slice(len(form.shapes)).start
            values = np.array(fields["values"], dtype=float).reshape(size)
            covariance = np.array(fields["covariance"], dtype=float).reshape(size, size)
            if not (
                np.isfinite(values).all() and np.isfinite(covariance).all() and set(form.shapes) <= set(PEAK)
            ):
                raise ValueError("a number is not finite, or a line's shape is unknown")
            cells = Cells.covering(float(fields["resolution"]), float(fields["top"]))
            return cls(form, values, covariance, cells, Readout(**fields["readout"]))
        except (KeyError, TypeError, ValueError, ArithmeticError) as error:
            raise InputError(
                f"A stored noise model must be complete, but this one is not: {error}."
            ) from error

    def _static(self, name: str, unit: str) -> Estimate:
        index = STATICS.index(name)
        return Estimate(float(self.values[index]), float(np.sqrt(self.covariance[index, index])), unit)

    def _stderr(self, slopes: Floats) -> Floats:
        return np.sqrt(np.maximum((slopes @ self.covariance * slopes).sum(axis=1), 0))

    def _on(self, cells: Cells) -> tuple[Floats, Floats]:
        return self.form.on_cells(self.values, cells, self.form.background.basis(cells.centres))

    def _decay(self, pulses: int, time: float) -> tuple[float, Floats]:
        """−log coherence, and its derivatives."""
        cells = Cells.covering(min(self.cells.resolution, 2 * np.pi / time), self.cells.top)
        kernel = decay_kernel([DecayPoint(pulses, time, 1.0)], cells)[0]
        spectrum, slopes = self._on(cells)
        decay = kernel @ spectrum + time / 2 * max(self.relaxation.value, 0)
        return float(decay), np.append([0, time / 2, 0], kernel @ slopes)

    def _bloch_maps(self, sequences: Sequence[PulseSequence]) -> Iterator[PredictedMap]:
        for first in range(0, len(sequences), _BATCH):
            response, generators = self.response(sequences[first : first + _BATCH])
            maps, slopes = response.evolve(generators, np.eye(4))
            slopes = slopes.reshape(-1, 4, 3, 3, 4).swapaxes(1, 2).reshape(-1, 12, 3, 4)
            along = by_spectrum(slopes, response.kernel @ self._on(response.cells)[1])
            jacobians = np.concatenate([response.by_statics(slopes), along], axis=-1)
            for matrix, jacobian, cut in zip(maps, jacobians, response.truncation_error(slopes), strict=True):
                yield PredictedMap(matrix, jacobian @ self.covariance @ jacobian.T + np.diag(cut**2))
