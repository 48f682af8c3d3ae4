"""How the measured Bloch maps depart from those of the fitted Gaussian, classical noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import REFERENCE, Measurements
from ccqns_lab.core.records import Estimate
from ccqns_lab.estimators.bloch import Calibration, bloch_map
from ccqns_lab.forward.bloch_maps import Response
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.result import Result

TRANSLATION = np.tile([False, False, False, True], 3)
"""Which of a generator's 12 elements shift the Bloch vector."""

_DIAGONAL = np.eye(3, 4).ravel()
# The size allowed to an element that a fit does not model.
_UNMODELLED = 0.2
_NUMERICAL_ERROR = 2e-4
_LEAST_MISFIT = 0.005
_NEWTON_STEPS = 3
_BLIND = 0.15
# Relaxation does not commute with the decay, and the model has it to first order only. These shares of their
# product go astray: in any element that the coupling reaches, and along the net shift.
_RELAXED_ANYWHERE, _RELAXED_SHIFT = 0.02, 0.15
_FOURTH_ORDER_ERROR = 0.3


@dataclass(frozen=True, eq=False)
class Rows:
    """A linear model with independent errors of unit variance: data = jacobian·Δ𝒢 + nuisance·(unit normals).

    Attributes:
        data: Shape (rows,). Each train has 18 rows, and the `reference` rows come last.
        jacobian: By each train's own generator, shape (trains, 18, 12).
        nuisance: By the detuning, 1/T1, the amplitude error and the readout, shape (rows, 6).
    """

    data: Floats
    jacobian: Floats
    nuisance: Floats

    def design(self, kernels: Floats) -> Floats:
        """The rows' derivatives, shape (rows, k), from the generators', shape (trains, 12, k)."""
        return np.pad((self.jacobian @ kernels).reshape(-1, kernels.shape[-1]), ((0, 18), (0, 0)))


class ResidualGenerators:
    """Each train's logarithm less the model's, Δ𝒢, in the toggling frame that includes the detuning.

    Under slow noise, one Δ𝒢 serves all static detunings.
    Any subset of settings will do, and a train that has decayed away only gets wide errors.

    Attributes:
        generators: The model's, shape (trains, 4, 4).
        decays: The model's mean decay exponent across the coupling, shape (trains,).
        misfit: The relative error of the model's decays. Orders past the third set it.
    """

    def __init__(
        self, sequences: Sequence[PulseSequence], measurements: Measurements, second_order: Result
    ) -> None:
        if (model := second_order.model) is None:
            raise InputError("The analysis of S̃⁽⁺⁾ must hold a noise model, but has none.")
        self.sequences, self.measurements, self.model = tuple(sequences), measurements, model
        self.response, self._of_members = model.response(sequences)
        self.generators = self._mean_of(self._of_members)
        self.fourth = self._mean_of(self.response.fourth)
        self.decays = -np.trace(self.generators, axis1=1, axis2=2) / 2
        grids = [measurements.grid(name) for name in (*(sequence.name for sequence in sequences), REFERENCE)]
        self._mean = np.stack([grid.mean.ravel() for grid in grids])
        self._weight = np.stack([(grid.variance.ravel() + _NUMERICAL_ERROR**2) ** -0.5 for grid in grids])
        self._rate_unit = 1 / float(np.median([sequence.duration for sequence in sequences]))
        self._linearise()

    def expected_rows(self, nuisance: Floats) -> Floats:
        """The model's settings once corrected by these nuisance parameters, shape (trains, 6, 3)."""
        rows = _rows_of(self.model, self.response, self._of_members) + self._nuisance @ nuisance
        return rows[:-1].reshape(-1, 6, 3)

    def sees(self, sensitivity: Floats) -> bool:
        """Whether the measured settings fix any element that holds much of a signal, shape (trains, 12)."""
        maps = [
            bloch_map(sequence, self.measurements.grid(sequence.name), Calibration())
            for sequence in self.sequences
        ]
        known = np.array([each.known.ravel() for each in maps])
        return bool((sensitivity * known).max() > _BLIND * sensitivity.max())

    def rows(self, modelled: np.ndarray, sensitivity: Floats) -> Rows:
        """Whiten the data for a fit of the `modelled` elements of Δ𝒢, leaving the others free.

        Each train's rows are rotated so that the first ones carry the signal, whose size in each element
        is `sensitivity`, shape (trains, 12).
        """
        covariance_factor = self._jacobian * np.where(modelled, self._model_errors(), _UNMODELLED)[:, None]
        # Errors far above the shot noise would defeat a Cholesky factor of 1 + FFᵀ.
        axes, sizes, _ = np.linalg.svd(covariance_factor)
        whitening = (axes / np.hypot(1, np.pad(sizes, ((0, 0), (0, 6))))[:, None]).transpose(0, 2, 1)
        directions = np.linalg.svd(whitening @ self._jacobian * sensitivity[:, None])[0]
        whitening = np.concatenate([directions.transpose(0, 2, 1) @ whitening, np.eye(18)[None]])
        return Rows(
            data=(whitening @ self._residual[..., None]).ravel(),
            jacobian=whitening[:-1] @ self._jacobian,
            nuisance=np.vstack(whitening * self._weight[:, None] @ self._nuisance),
        )

    def detuning_hz(self, nuisance: Floats, stderr: Floats) -> Estimate:
        """The qubit's frequency less the drive's, once corrected by the fitted nuisance parameters."""
        value = self.model.detuning.value + nuisance[0] * self._rate_unit
        return Estimate(float(-value / (2 * np.pi)), float(stderr[0] * self._rate_unit / (2 * np.pi)), "Hz")

    def _mean_of(self, of_members: Floats) -> Floats:
        return self.response.mean(of_members, self.model.noise)

    def _linearise(self) -> None:
        """Linearise about each train's own best generator, so that large deviations stay accurate."""
        shift, weight = np.zeros((len(self.sequences), 12, 1)), self._weight
        response, noise = self.response, self.model.noise
        for _ in range(_NEWTON_STEPS):
            moved = np.pad(shift.reshape(-1, 3, 4), ((0, 0), (0, 1), (0, 0)))
            rows, by_readout = self.model.readout.rows(
                response, self._of_members + response.for_members(moved)
            )
            predicted = response.mean_rows(rows.values, noise)
            jacobian = self._mean_of(rows.by_generator).reshape(-1, 18, 12) * weight[:-1, :, None]
            residual = (self._mean - predicted) * weight
            residual[:-1] += (jacobian @ shift)[..., 0]
            covariance = np.linalg.inv(jacobian.transpose(0, 2, 1) @ jacobian + np.eye(12) / _UNMODELLED**2)
            shift = covariance @ jacobian.transpose(0, 2, 1) @ residual[:-1, :, None]

        by_statics = response.by_noise(rows, noise)[..., :3]
        if not response.grid:
            by_statics[..., 0] += self._detuning_correction()
        by_statics = np.pad(by_statics * [self._rate_unit, self._rate_unit, 0.01], ((0, 1), (0, 0), (0, 0)))
        self._nuisance = np.concatenate([by_statics, response.mean_rows(by_readout, noise) * 0.1], axis=-1)
        self._jacobian, self._residual = jacobian, residual
        self.misfit = _relative_excess(
            shift[..., 0] @ _DIAGONAL / 2, _DIAGONAL @ covariance @ _DIAGONAL / 4, self.decays
        )

    def _detuning_correction(self) -> Floats:
        """What the rows' slope by the detuning gains, over first order, from its interplay with the noise."""
        step = 0.01 / max(sequence.duration for sequence in self.sequences)
        moved = self.model.with_statics(detuning=self.model.detuning.value + step)
        exact = _rows_of(moved, *moved.response(self.sequences))
        first_order = self.generators + step * self.response.static_generators[:, 0]
        return (exact - _rows_of(moved, self.response, first_order))[:-1] / step

    def _model_errors(self) -> Floats:
        """How far the model may be off in each element, shape (trains, 12).

        Even orders reach an element only through the axes that the coupling visits. So under y pulses and
        no detuning, the elements of odd order have no such error.
        """
        reach = np.sqrt(
            np.abs([np.diag(train.moment) / train.sequence.duration for train in self.response.trains])
        )
        across = reach[:, :, None] * reach[:, None] * self.decays[:, None, None]
        linear = self.misfit * np.maximum(across, np.eye(3) * self.decays[:, None, None])
        relaxed = abs(self.model.relaxation.value) * np.array(
            [sequence.duration for sequence in self.sequences]
        )
        linear += _RELAXED_ANYWHERE * relaxed[:, None, None] * across
        shift = _RELAXED_SHIFT * across @ np.abs(self.generators[:, :3, 3:])
        shift += (_RELAXED_ANYWHERE * relaxed * self.decays)[:, None, None] * reach[..., None]
        linear = np.hypot(linear, _FOURTH_ORDER_ERROR * self.fourth)
        return np.concatenate([linear, shift], axis=-1).reshape(-1, 12)


def _rows_of(model: NoiseModel, response: Response, generators: Floats) -> Floats:
    return response.mean_rows(model.readout.rows(response, generators)[0].values, model.noise)


def _relative_excess(errors: Floats, variances: Floats, sizes: Floats) -> float:
    """The likeliest ε if each error has the variance given, plus (ε·size)²."""
    candidates = np.geomspace(_LEAST_MISFIT, 1, 60)
    total = variances + np.outer(candidates, sizes) ** 2
    return float(candidates[np.argmin((errors**2 / total + np.log(total)).sum(axis=1))])
