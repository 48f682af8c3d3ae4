"""What the trains of `auto` show of a real qubit's pulses and drift, as estimates and warnings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Estimate
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.results.result import Result
from ccqns_lab.spectra.lines import TriggeredTone

# A drift is named once the evidence for it is 55 to 1.
_ESTABLISHED = 4.0
# A run holds at most about so many independent values of a drift.
_FEW = 5
_T1_DRIFTS = "T1 wanders by about {:.0%} over the run. Its mean is given, and the error bars allow for that."
_READOUT_DRIFTS = "The readout moves by about {:.1%} of its contrast over the run. The fit follows it."
_DETUNING_DRIFTS = (
    "The qubit's frequency moves by about {:.2g} Hz between rounds. T2* is that within one round, and would "
    "be shorter over the whole run."
)
_HYPERFINE = (
    "The qubit has {} frequencies, {:.4g} Hz apart, as beside a nuclear spin. T2* is that of each line by "
    "itself, and predictions leave the splitting out."
)
_TRIGGERED = (
    "The tones at {} Hz have the same phase in every shot, as in a run that is triggered on the mains. T2* "
    "and T2 leave them out. Predictions take their phase to be random."
)
_LEAKS = "Each π pulse leaks about {:.1g} of the population out of the qubit. That is part of `pulse_error`."


def with_imperfections(result: Result, fit: Fit, data: LadderLikelihood) -> Result:
    found = list(_findings(fit, data))
    estimates = {key: estimate for key, estimate, _ in found if estimate}
    warnings = tuple(warning for *_, warning in found if warning)
    return replace(result, estimates={**result.estimates, **estimates}, warnings=result.warnings + warnings)


def _findings(fit: Fit, data: LadderLikelihood) -> Iterator[tuple[str, Estimate | None, str]]:
    """Keys, estimates and warnings."""
    if data.components:
        leakage = fit.estimate({"ladder.leakage": 1})
        leakage = replace(leakage, value=abs(leakage.value))
        yield (
            "leakage",
            leakage,
            _LEAKS.format(leakage.value) * _is_there(fit, "ladder.leakage") * leakage.is_clear,
        )
    if (rate := fit.noise.static("relaxation")) > 0 and fit.estimate({"relaxation": 1}).is_clear:
        names = [f"ladder.relaxation_in_span{index}" for index in range(len(data.batches.lengths))]
        spread = _rms(fit, names, data.batches.lengths, data.t1_scale / rate)
        # A spread that does not show may as well be none.
        spread = (
            spread
            if (shows := _is_there(fit, names[0]))
            else replace(spread, stderr=max(spread.value, spread.stderr))
        )
        yield "t1_spread", spread, _T1_DRIFTS.format(spread.value) * shows
    names = [f"ladder.detuning_in_round{number}" for number in data.rounds]
    if _is_there(fit, names[0]):
        spread = _rms(fit, names, data.shares_of_ramsey, 1 / (2 * np.pi), "Hz")
        yield "detuning_drift_hz", spread, _DETUNING_DRIFTS.format(spread.value)
    weights = data.batches.lengths if data.readout_drifts_fast else data.shares_of_rounds
    of_readout = [[name for name in fit.names if f".{part}_in_" in name] for part in ("contrast", "offset")]
    if drifts := [_rms(fit, own, weights, 1.0) for own in of_readout if _is_there(fit, own[0])]:
        spread = max(drifts, key=lambda drift: drift.value)
        yield "readout_drift", spread, _READOUT_DRIFTS.format(spread.value)
    if data.multiplet:
        splitting = fit.estimate({"ladder.hyperfine_splitting": 1 / (2 * np.pi)}, "Hz")
        yield "hyperfine_splitting_hz", splitting, _HYPERFINE.format(data.multiplet.lines, splitting.value)
    if tones := sorted(fit.noise.values_of(tone)[0] / (2 * np.pi) for tone in fit.noise.all(TriggeredTone)):
        yield "", None, _TRIGGERED.format(", ".join(f"{hertz:.4g}" for hertz in tones))


def _is_there(fit: Fit, first_name: str) -> bool:
    """Whether the evidence favours a term's other priors over the first, which is that of its absence."""
    place = [block.prior.names[0] for block in fit.laplace.blocks].index(first_name)
    odds = fit.laplace.log_odds[place]
    return bool(np.logaddexp.reduce(odds[1:]) - np.log(len(odds) - 1) - odds[0] > _ESTABLISHED)


def _rms(fit: Fit, names: list[str], weights: Floats, factor: float, unit: str = "") -> Estimate:
    """Of these parameters about their weighted mean. Its error allows for how few they are."""
    places = [fit.names.index(name) for name in names]
    mean, covariance = fit.posterior[0][places], fit.posterior[1][np.ix_(places, places)]
    freedom = max(1 / float(weights @ weights) - 1, 1)
    form = factor**2 * (1 + 1 / freedom) * (np.diag(weights) - np.outer(weights, weights))
    mixed = form @ covariance
    square, variance = (
        mean @ form @ mean + np.trace(mixed),
        2 * np.trace(mixed @ mixed) + 4 * mean @ mixed @ form @ mean,
    )
    rms = float(np.sqrt(max(square, 1e-300)))
    return Estimate(
        rms, float(np.sqrt(max(variance, 0) / (2 * rms) ** 2 + rms**2 / (2 * min(freedom, _FEW)))), unit
    )
