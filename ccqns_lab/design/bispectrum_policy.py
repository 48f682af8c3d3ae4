"""The Kramers–Kronig check of S̃_xzz, and the resampling of the intervals that it flags."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.control.filters import cycle_filter
from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.core.records import Check, Diagnostic, Series, Spectrum
from ccqns_lab.design.bispectrum_search import Slots
from ccqns_lab.design.policy import Budget
from ccqns_lab.estimators.bispectrum_causality import THRESHOLD, Slice, inferred_spectrum, slices
from ccqns_lab.estimators.cumulant_comb import CombEstimate, Signals
from ccqns_lab.estimators.regression import Posterior
from ccqns_lab.fitting.search import Findings
from ccqns_lab.forward.bispectrum import Grid, project, triad_weights
from ccqns_lab.results.result import Result
from ccqns_lab.results.verdict import Plan
from ccqns_lab.spectra.cumulants import LagBasis

_SEQUENCES_PER_POINT = 3
_STRAY = 5.0
_CHECK = "kramers_kronig_xzz"

_CANDIDATES = 3000
# A train probes a point if it has this share of the signal that a static filter has at the origin.
_PROBING = 0.05


@dataclass(frozen=True, eq=False)
class Resampler:
    """The loop keeps no state: an interval has been resampled if some train probes its inner points.

    Attributes:
        like: A base train, whose cycle and length the new ones follow.
        shots: What to ask for each setting of a new train.
        missing: The points (k1, k2, k3) still to probe, each with the multiple of the cycle that it takes.
    """

    grid: Grid
    basis: LagBasis
    posterior: Posterior
    signals: Signals
    like: PulseSequence
    shots: int
    missing: tuple[tuple[Floats, int], ...] = ()

    def refine(self, result: Result, comb: CombEstimate) -> tuple[Result, Resampler]:
        """The result with the check, the inferred Im S̃_xzz, the points sampled so far; and the policy.

        A flagged interval gets its midpoint measured. If the continuous fit then still fails to explain the
        sign flip, its quarter points follow.
        """
        lines = slices(self.grid, comb)
        fitted = self.posterior.read(self.grid.readout(self.basis.spectrum, self.basis.spectrum))[0]
        unexplained = _flagged(slices(self.grid, comb, fitted))
        result = replace(
            result,
            spectra=(*result.spectra, inferred_spectrum(self.grid, lines)),
            diagnostics=(*result.diagnostics, _plot(lines, self.grid)),
        )
        missing, flagged = [], _flagged(lines)
        for second, third in flagged:
            for stretch, offset in ((2, 0.5), (4, 0.25), (4, 0.75)):
                triad = np.array([-second - offset - third, second + offset, third])
                if sample := sample_between(self.signals, triad, self.grid, self.basis, self.posterior):
                    result = self._with_sample(result, triad, *sample)
                elif stretch == 2:
                    missing.append((triad, stretch))
                    break
                elif (second, third) in unexplained:
                    missing.append((triad, stretch))
        settled = not missing and not set(flagged) & set(unexplained)
        result = replace(result, checks=(*result.checks, self._check(flagged, lines, settled=settled)))
        return result, replace(self, missing=tuple(missing))

    def plan(self, found: Findings, budget: Budget) -> Plan:
        if not self.missing or not budget.left:
            return Plan(unfinished=bool(self.missing))
        (triad, stretch), count = self.missing[0], min(budget.left, _SEQUENCES_PER_POINT)
        try:
            trains = probing_sequences(count, triad, stretch, self.like, self.grid.harmonics, budget.limits)
        except InputError as reason:
            return Plan((), True, (f"The flagged interval of S̃_xzz cannot be resampled. {reason}",))
        requests = budget.granted([Request(train, self.shots, role="resample") for train in trains])
        names = ", ".join(request.sequence.name for request in requests)
        return Plan(requests, True, action=f"measure {names}, for S̃_xzz at ({triad[0]:g}, {triad[1]:g}) ω_h")

    def _with_sample(self, result: Result, triad: Floats, values: Floats, stderr: Floats) -> Result:
        """With one more point, moved into the principal domain, in the comb's and the continuous S̃_xzz."""
        conjugate = np.array([1, np.sign(triad[0])])
        first, *others = np.sign(triad[0]) * triad * self.grid.fundamental
        fitted = self.posterior.read(point_readout(triad * self.grid.fundamental, self.basis))
        added = {
            (f"{part}_s_xzz", estimator): (value[index] * conjugate[index], error[index])
            for estimator, (value, error) in (("comb", (values, stderr)), ("continuous", fitted))
            for index, part in enumerate(("re", "im"))
        }

        def extended(each: Spectrum) -> Spectrum:
            if (point := added.get((each.quantity, each.estimator))) is None:
                return each
            omega = np.vstack([each.omega, [first, max(others)]])
            return replace(
                each,
                omega=omega,
                value=np.append(each.value, point[0]),
                stderr=np.append(each.stderr, point[1]),
            )

        return replace(result, spectra=tuple(map(extended, result.spectra)))

    def _check(self, flagged: dict[tuple[int, int], float], lines: list[Slice], *, settled: bool) -> Check:
        chi = max(float(line.scores.max()) for line in lines)
        figures = {"chi": chi, "threshold": THRESHOLD}
        worst = max(float(np.abs(line.residual / line.scale).max()) for line in lines)
        if not flagged and worst > _STRAY:
            message = (
                f"Im S̃_xzz departs by {worst:.0f}σ from what its real part implies, with no sign flip to "
                "place the cause. Structure at the band's edge or beyond it can do that."
            )
            return Check(_CHECK, "warn", message, figures)
        if not flagged:
            return Check(
                _CHECK, "pass", f"Im S̃_xzz follows from its real part along ω2: χ* is {chi:.2g}.", figures
            )
        (second, third), hertz = next(iter(flagged)), self.grid.fundamental / (2 * np.pi)
        figures |= {"f2_low_hz": second * hertz, "f2_high_hz": (second + 1) * hertz, "f3_hz": third * hertz}
        place = (
            f"S̃_xzz has structure between ω2 = {second} and {second + 1} ω_h at ω3 = {third} ω_h "
            f"(χ* = {chi:.2g})"
        )
        if settled:
            return Check(
                _CHECK,
                "pass",
                f"{place}. It has been resampled, and the continuous fit explains it.",
                figures,
            )
        return Check(_CHECK, "warn", f"{place}, which the comb does not resolve.", figures)


def _flagged(lines: list[Slice]) -> dict[tuple[int, int], float]:
    """The scores above the threshold by (k2 of the interval's lower end, k3), the largest first.

    The slice k3 = 0 is its own conjugate, so half of it is left out.
    """
    scores = {
        (int(second), line.third): float(score)
        for line in lines
        for second, score in zip(line.second, line.scores, strict=False)
        if score > THRESHOLD and (line.third or second < 0)
    }
    return dict(sorted(scores.items(), key=lambda item: -item[1]))


def _plot(lines: list[Slice], grid: Grid) -> Diagnostic:
    megahertz = grid.fundamental / 2e6 / np.pi
    series = tuple(
        Series(f"ω3 = {line.third} ω_h", line.second * megahertz, line.residual / line.scale, curve=True)
        for line in lines
    )
    return Diagnostic(
        _CHECK, "Kramers–Kronig residual of S̃_xzz", "f2 (MHz)", "Δ over its standard error", series
    )


def probing_sequences(
    count: int,
    triad: Floats,
    stretch: int,
    like: PulseSequence,
    harmonics: int,
    limits: DriveLimits,
) -> list[PulseSequence]:
    """Trains as long as `like`, of a cycle `stretch` times its own, with the most signal at one point.

    Args:
        triad: (k1, k2, k3) in harmonics of `like`.
    """
    slots = Slots.within(like.cycle * stretch, (harmonics - 1) * stretch + 1, limits)
    edges, samples = np.linspace(0, 1, len(slots.starts) + 1), 2 * len(slots.starts)
    generator = np.random.default_rng(0)
    # A single harmonic is even in time and blind to the imaginary part, so overtones are added.
    tones = np.exp(2j * np.pi * stretch * np.outer(np.append(triad, 2 * triad), edges))
    angles = (generator.normal(size=(_CANDIDATES, 12)).view(complex) * np.repeat([0.7, 0.3], 3) @ tones).real
    angles *= np.minimum(slots.max_area / np.abs(np.diff(angles)).max(axis=1, keepdims=True), 1)
    phi = angles @ slots.angle_matrix(samples)
    waves = np.exp(2j * np.pi * stretch * np.outer(np.arange(samples) + 0.5, triad) / samples)
    rows = _rows(np.stack([-np.sin(phi), 0 * phi, np.cos(phi)], axis=1) @ waves / samples)
    information = np.einsum("csi,csj->sij", rows, rows)
    chosen: list[int] = []
    for _ in range(count):
        gain = np.linalg.det(information[chosen].sum(axis=0) + information)
        gain[chosen] = -1
        chosen.append(int(gain.argmax()))
    repetitions = max(round(like.repetitions / stretch), 2)
    return [slots.sequence("probe", angles[index], repetitions) for index in chosen]


def sample_between(
    signals: Signals, triad: Floats, grid: Grid, basis: LagBasis, posterior: Posterior
) -> tuple[Floats, Floats] | None:
    """The comb's (Re, Im) of S̃_xzz at this point and their standard errors, or None if no train probes it.

    At all other frequencies the continuous fit stands in for the spectrum.
    """
    omega = triad * grid.fundamental
    teeth = np.array([omega / sequence.fundamental for sequence in signals.sequences])
    rows = _rows(np.stack([cycle_filter(sequence, omega) / sequence.cycle for sequence in signals.sequences]))
    probing = (np.abs(teeth - teeth.round()).max(axis=1) < 0.01) & (
        np.linalg.norm(rows, axis=(0, 2)) > 2 * _PROBING
    )
    if not probing.any():
        return None
    signals = signals.select(probing)
    matrix = np.vstack(rows[:, probing] * np.array([[sequence.duration] for sequence in signals.sequences]))
    point = point_readout(omega, basis)
    others, uncertain = posterior.read(np.concatenate(signals.exact) - matrix @ point)
    whitener = np.linalg.inv(
        np.linalg.cholesky(signals.full_covariance * posterior.variance_scale + np.diag(uncertain**2))
    )
    solver = np.linalg.pinv(whitener @ matrix)
    return solver @ whitener @ (signals.values.ravel() - others), np.linalg.norm(solver, axis=1)


def point_readout(omega: Floats, basis: LagBasis) -> Floats:
    """Takes the cumulant's basis coefficients to (Re, Im) of S̃_xzz at one point."""
    row = project("xzz", basis.spectrum, basis.spectrum, omega[None, :2])
    return np.vstack([row.real, row.imag])


def _rows(filters: Complexes) -> Floats:
    """Each channel's rate for a unit of Re and of Im S̃_xzz, shape (2, trains, 2). The orbit has 4 points."""
    weights = 4 * triad_weights("xzz", *np.split(filters, 3, axis=-1))
    return np.concatenate([weights.real, -weights.imag], axis=-1)
