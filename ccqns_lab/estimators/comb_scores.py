"""The comb's Kramers–Kronig residual Δ, its scores η and χ, and its checks of its own data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Check, Iteration, Verdict
from ccqns_lab.estimators.comb import Comb
from ccqns_lab.estimators.comb_inversion import READ, Samples, Table, invert_imaginary, invert_real
from ccqns_lab.theory.kramers_kronig import conjugate_part, tail_scale

# Multiples of the threshold. Many points are read, so one alone must pass it by more than a flip's pair.
_WARN, _FAIL = 4 / 3, 2.5
# A check that would let this share of the spectrum's rms pass everywhere has tested nothing.
_BLUNT = 0.5
_TOO_NOISY = "The error bars are nearly as large as the spectrum, so agreement would prove nothing."
# What orders above the second add to a coefficient: shares of a sequence's total decay, and of its square.
_HIGHER_ORDERS = (0.005, 0.01)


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
    """Δ at the harmonics where the base comb gives Im S̃⁽⁺⁾. Positions are in comb spacings.

    `suspects` are the positions of the fitted lines that are not yet taken as known.
    """

    comb: Comb
    trigger: Trigger
    residual: Floats
    scale: Floats
    suspects: Floats

    @classmethod
    def of(
        cls, comb: Comb, table: Table, unexplained: Floats, suspects: Floats, trigger: Trigger, rms: float
    ) -> Scores:
        """Score the `unexplained` part of the table. `rms` is that of the sampled Re S̃⁽⁺⁾."""
        real = invert_real(comb, table)
        imaginary = invert_imaginary(comb, table, real).at(comb.imaginary)
        values = real.values(table)
        tail = float(tail_scale(real.positions, values))
        _, transform = conjugate_part(real.positions, values, comb.imaginary, tail=tail)
        residual = Samples(comb.imaginary, imaginary.operator - transform @ real.operator)
        return cls(
            comb,
            trigger,
            residual.operator @ unexplained,
            trigger.scale(residual.stderr(table), rms),
            suspects,
        )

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


def kramers_kronig_check(scores: Scores, rms: float) -> Check:
    name, threshold = "kramers_kronig", scores.trigger.threshold
    if scores.residual.size == 0:
        return Check(name, "skipped", "These sequences do not measure Im S⁺, so causality was not tested.")
    figures = {"chi": float(scores.chi.max()), "eta": float(scores.eta.max()), "threshold": threshold}
    if scores.interval is not None:
        low, high = (each / scores.comb.cycle for each in scores.interval)
        message = (
            f"Im S⁺ departs from the Kramers–Kronig transform of Re S⁺ between {low / 1e6:.4g} and "
            f"{high / 1e6:.4g} MHz. The comb misses a narrow feature there."
        )
        return Check(name, "fail", message, figures | {"low_hz": low, "high_hz": high})
    verdict = _verdict(scores.eta.max() / threshold)
    if verdict == "pass" and scores.scale.min() * threshold > _BLUNT * rms:
        return Check(name, "skipped", _TOO_NOISY, figures)
    if verdict == "pass":
        return Check(name, verdict, "Im S⁺ agrees with the Kramers–Kronig transform of Re S⁺.", figures)
    worst = scores.comb.imaginary[scores.eta.argmax()] / scores.comb.cycle
    message = (
        f"Im S⁺ runs to one side of the Kramers–Kronig transform of Re S⁺, most at {worst / 1e6:.4g} MHz. "
        "Resampling cannot mend that: look for noise beyond the band, or for an error in the drive."
    )
    return Check(name, verdict, message, figures)


def cross_channel_check(comb: Comb, table: Table, unexplained: Floats, rms: float) -> Check:
    """Invert every other measured channel on its own, and compare it with the main one of its kind."""
    name, comb = "cross_channel", replace(comb, resamples=())
    higher = np.tile(_HIGHER_ORDERS[0] * table.decays + _HIGHER_ORDERS[1] * table.decays**2, len(READ))
    widened = replace(table, covariance=table.covariance + np.diag(higher**2))
    real = invert_real(comb, table)
    imaginary = invert_imaginary(comb, table, real)
    excess, finest = {}, np.inf
    for channel in READ:
        if channel in comb.channels or not table.known[table.rows(channel, comb.base)].all():
            continue
        if channel.endswith("1"):
            main, other = real, invert_real(comb, table, channel)
        else:
            main, other = imaginary, invert_imaginary(comb, table, real, channel)
        # A channel with little weight at a harmonic magnifies the higher orders, so they count as noise.
        gap = Samples(main.positions, other.operator - main.operator)
        scale = DETERMINISTIC.scale(gap.stderr(widened), rms)
        if scale.size:
            finest = min(finest, scale.min() * DETERMINISTIC.threshold)
            excess[channel] = float(
                np.max(np.abs(gap.operator @ unexplained) / scale) / DETERMINISTIC.threshold
            )
    if not excess:
        return Check(name, "skipped", "Only one axis was measured, so no two channels could be compared.")
    worst = max(excess, key=excess.__getitem__)
    verdict = _verdict(excess[worst])
    if verdict == "pass" and finest > _BLUNT * rms:
        return Check(name, "skipped", _TOO_NOISY)
    message = f"The channels {', '.join([*comb.channels, *excess])} give the same spectrum."
    if verdict != "pass":
        message = (
            f"The channel {worst} gives another spectrum than {comb.channels[not worst.endswith('1')]}, by "
            f"{excess[worst]:.1f} times the tolerance. Noise on another axis, uncalibrated readout, drift or "
            "strongly non-Gaussian noise can do that."
        )
    return Check(
        name, verdict, message, {f"{channel}_gap_over_tolerance": gap for channel, gap in excess.items()}
    )


def _verdict(excess: float) -> Verdict:
    return "fail" if excess > _FAIL else "warn" if excess > _WARN else "pass"
