"""The Kramers–Kronig residual Δ, its scores η and χ, and the interval that they flag."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Iteration
from ccqns_lab.inference.comb import Comb
from ccqns_lab.inference.comb_inversion import Samples, invert_imaginary, invert_real
from ccqns_lab.targets.oldcomb.smooth import SmoothFit
from ccqns_lab.theory.kramers_kronig import conjugate_part, tail_scale


@dataclass(frozen=True)
class Trigger:
    """When a residual counts: above `SIGMAS` standard errors, and above `tolerance` of the spectrum's rms.

    Scores are in standard errors for the statistical trigger, and in shares of the rms for the deterministic.
    """

    threshold: float
    tolerance: float

    SIGMAS = 3.0

    def scale(self, stderr: Floats, rms: float) -> Floats:
        return np.maximum(self.SIGMAS * stderr, self.tolerance * rms) / self.threshold


DETERMINISTIC = Trigger(threshold=0.1, tolerance=0.1)
STATISTICAL = Trigger(threshold=Trigger.SIGMAS, tolerance=0.06)


@dataclass(frozen=True, eq=False)
class Scores:
    """Δ at the harmonics where the base comb gives Im S̃⁽⁺⁾. Positions are in comb spacings."""

    comb: Comb
    trigger: Trigger
    residual: Floats
    scale: Floats
    suspects: Floats

    @classmethod
    def of(cls, comb: Comb, fit: SmoothFit, trigger: Trigger, rms: float) -> Scores:
        """Score what the smooth fit leaves unexplained. `rms` is that of the sampled Re S̃⁽⁺⁾."""
        real = invert_real(comb, fit.table)
        imaginary = invert_imaginary(comb, fit.table, real).at(comb.imaginary)
        values = real.values(fit.table)
        tail = float(tail_scale(real.positions, values))
        _, transform = conjugate_part(real.positions, values, comb.imaginary, tail=tail)
        residual = Samples(comb.imaginary, (imaginary.operator - transform @ real.operator) @ fit.unexplained)
        scale = trigger.scale(residual.stderr(fit.table), rms)
        return cls(comb, trigger, residual.values(fit.table), scale, fit.suspects)

    @property
    def eta(self) -> Floats:
        return np.abs(self.residual) / self.scale

    @property
    def chi(self) -> Floats:
        """The smaller η of each interval over which Δ changes sign, and 0 for the others."""
        return np.minimum(self.eta[:-1], self.eta[1:]) * (self.residual[:-1] * self.residual[1:] < 0)

    @property
    def interval(self) -> tuple[float, float] | None:
        """Where to resample: the strongest flip, or else where a narrow line would explain a run.

        A line below the first harmonic or right on one leaves no flip between neighbours.
        """
        points = self.comb.imaginary
        if self.chi.max(initial=0) > self.trigger.threshold:
            return float(points[self.chi.argmax()]), float(points[self.chi.argmax() + 1])
        edges = np.append(0, points)
        for suspect in self.suspects[self.suspects < edges[-1]]:
            if self.eta[np.abs(points - suspect) < 1.25].max(initial=0) > self.trigger.threshold:
                upper = int(edges.searchsorted(suspect, side="right"))
                return float(edges[upper - 1]), float(edges[upper])
        return None

    def lacks_weight(self, interval: tuple[float, float]) -> bool:
        """Whether Δ falls from + to − there: the interpolant holds too little. The reverse means too much."""
        before, after = np.interp(interval, self.comb.imaginary, self.residual)
        return bool(before > 0 > after)

    def iteration(self, action: str) -> Iteration:
        unit, interval = self.comb.fundamental, self.interval
        return Iteration(
            chi=float(self.chi.max()) if self.chi.size else None,
            interval=interval and (interval[0] * unit, interval[1] * unit),
            action=action,
            threshold=self.trigger.threshold,
            omega=self.comb.imaginary * unit,
            residual=self.residual,
            scale=self.scale,
            scores=self.chi,
        )
