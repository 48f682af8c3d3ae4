"""The comb's checks of its own data: Kramers–Kronig, and agreement between channels."""

from dataclasses import replace

import numpy as np

from ccqns_lab.core.records import Check, Verdict
from ccqns_lab.inference.comb import Comb
from ccqns_lab.inference.comb_inversion import READ, Samples, invert_imaginary, invert_real
from ccqns_lab.targets.oldcomb.scores import DETERMINISTIC, Scores
from ccqns_lab.targets.oldcomb.smooth import SmoothFit

# Multiples of the threshold. Many points are read, so one alone must pass it by more than a flip's pair.
_WARN, _FAIL = 4 / 3, 2.5
# A check that would let this share of the spectrum's rms pass everywhere has tested nothing.
_BLUNT = 0.5
_TOO_NOISY = "The error bars are nearly as large as the spectrum, so agreement would prove nothing."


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


def cross_channel_check(comb: Comb, fit: SmoothFit, rms: float) -> Check:
    """Invert every other measured channel on its own, and compare it with the main one of its kind."""
    name, table, comb = "cross_channel", fit.table, replace(comb, resamples=())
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
        gap = Samples(main.positions, (other.operator - main.operator) @ fit.unexplained)
        scale = DETERMINISTIC.scale(gap.stderr(replace(table, covariance=fit.prior.covariance)), rms)
        if scale.size:
            finest = min(finest, scale.min() * DETERMINISTIC.threshold)
            excess[channel] = float(np.max(np.abs(gap.values(table)) / scale) / DETERMINISTIC.threshold)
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
