"""The comb's inversion for a spectrum beyond S̃⁽⁺⁾, with error bars that hold its leakage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ccqns_lab.control.frame import is_periodic
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import SettingGrid
from ccqns_lab.core.options import Logarithm
from ccqns_lab.estimators.bloch import Calibration, bloch_map
from ccqns_lab.estimators.coefficients import CHANNELS, channel_rows, coefficients_of
from ccqns_lab.estimators.cumulants import CumulantFit
from ccqns_lab.estimators.residual_generators import ResidualGenerators
from ccqns_lab.fitting.solver import regularised_inverse
from ccqns_lab.forward.cumulants import cumulant_kernels
from ccqns_lab.forward.train import Train
from ccqns_lab.spectra.cumulants import LagBasis

# Areas that were rounded in a file leave about this much net rotation.
_PERIODIC = 0.02
_RIDGE = 3.0


@dataclass(frozen=True, eq=False)
class Signals:
    """Coefficients I_{α,γ} of periodic trains, less what Gaussian classical noise and the static_values give.

    What back-action took from them is restored, as far as it was measured.

    Attributes:
        values: Shape (channels, trains).
        covariance: Between the channels of each train, shape (trains, channels, channels).
        exact: Takes a cumulant's coefficients to `values` with exact filters, shape (channels, trains, k).
    """

    sequences: tuple[PulseSequence, ...]
    values: Floats
    covariance: Floats
    exact: Floats

    def select(self, kept: Sequence[bool]) -> Signals:
        picked = np.flatnonzero(kept)
        sequences = tuple(self.sequences[index] for index in picked)
        return Signals(sequences, self.values[:, picked], self.covariance[picked], self.exact[:, picked])

    @property
    def full_covariance(self) -> Floats:
        """Of `values.ravel()`."""
        order = np.arange(self.values.size).reshape(self.values.T.shape).T.ravel()
        return block_diag(*self.covariance)[np.ix_(order, order)]


def comb_signals(
    residuals: ResidualGenerators,
    fit: CumulantFit,
    basis: LagBasis,
    brackets: str,
    channels: Sequence[str],
    logarithm: Logarithm,
) -> Signals:
    """The signals of the periodic trains whose settings give these channels. There may be none."""
    model, measurements = residuals.model, residuals.measurements
    calibration, picked = (
        Calibration(model.readout.offset, model.readout.contrast),
        [CHANNELS.index(channel) for channel in channels],
    )
    found = []
    for sequence, expected, kept in zip(
        residuals.sequences, residuals.expected_rows(fit.nuisance), fit.back_action.kept, strict=True
    ):
        if sequence.purpose.is_holdout or not is_periodic(sequence, tolerance=_PERIODIC):
            continue
        train, grid = Train.of(sequence), measurements.grid(sequence.name)
        turn = model.detuning.value * train.area + model.amplitude_error.value * train.drive
        measured, gaussian = (
            coefficients_of(sequence, bloch_map(sequence, each, calibration), logarithm, turn)
            for each in (grid, SettingGrid(expected, grid.variance, grid.shots))
        )
        if measured.has(*channels):
            values = (measured.values - gaussian.values).ravel()[picked]
            exact = channel_rows(cumulant_kernels(basis, train, [brackets])[0][None], channels)
            found.append(
                (sequence, values / kept, measured.covariance[np.ix_(picked, picked)] / kept**2, exact)
            )
    count, width = len(found), len(channels)
    sequences, excesses, covariances, exacts = zip(*found, strict=True) if found else [()] * 4
    return Signals(
        sequences,
        np.reshape(excesses, (count, width)).T,
        np.reshape(covariances, (count, width, width)),
        np.reshape(exacts, (count, width, len(basis.poles) ** len(brackets))).swapaxes(0, 1),
    )


@dataclass(frozen=True, eq=False)
class CombEstimate:
    """The comb's unknowns.

    Attributes:
        stderr: Shot noise, the leakage that the continuous fit implies, and the error of the overall scale.
        covariance: Shot noise, and the leakage of any cumulant of that size and shape. Checks use it.
    """

    values: Floats
    stderr: Floats
    covariance: Floats


def invert_comb(
    signals: Signals,
    matrix: Floats,
    readout: Floats,
    fit: CumulantFit,
    stages: Sequence[slice] = (slice(None),),
    free: Floats | None = None,
) -> CombEstimate:
    """Solve signals = matrix·unknowns stage by stage, each time subtracting the stages before.

    A stage leans on the rows that later stages leave alone, and on those with little leakage.

    Args:
        readout: Takes the cumulant's basis coefficients to the unknowns.
        free: Columns, each at its largest likely size, of further unknowns that are not wanted.
    """
    posterior = fit.posterior
    exact, shots = np.concatenate(signals.exact), signals.full_covariance * posterior.variance_scale
    leakage = ((exact - matrix @ readout) @ posterior.prior) ** 2
    noise = shots + np.diag(leakage.sum(axis=1)) + (0 if free is None else free @ free.T)
    bound = _RIDGE * np.linalg.norm(readout @ posterior.prior, axis=1).max()
    solver, unsolved = np.zeros(matrix.T.shape), np.ones(matrix.shape[1], dtype=bool)
    for stage in stages:
        unsolved[stage] = False
        later = bound * matrix[:, unsolved]
        inverse = regularised_inverse(matrix[:, stage], noise + later @ later.T, bound)
        solver[stage] = inverse - inverse @ matrix @ solver

    error, covariance = solver @ exact - readout, solver @ shots @ solver.T
    values = solver @ signals.values.ravel()
    biases = (*posterior.read(error), fit.scale_stderr * values)
    stderr = np.sqrt(np.diag(covariance) + np.sum(np.square(biases), axis=0))
    leaked = error @ posterior.prior
    return CombEstimate(values, stderr, covariance + leaked @ leaked.T)
