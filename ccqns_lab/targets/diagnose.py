"""Which physical sources make up a qubit's noise, and what each costs its echo."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.control.pairs import of_one_qubit
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.core.parallel import serial_algebra
from ccqns_lab.core.records import Estimate
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.search import Findings
from ccqns_lab.fitting.settings import SEARCH
from ccqns_lab.fitting.sources import SourceFit, SourceSearch
from ccqns_lab.io.arguments import as_decay_points, as_measurements, as_sequences
from ccqns_lab.io.facts import Facts, as_facts
from ccqns_lab.io.results import line_in_hertz
from ccqns_lab.likelihoods.coherences import CoherenceLikelihood
from ccqns_lab.results.diagnosis import Diagnosis, NoiseSource
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.spectra.component import Component
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.spectra.lines import SpectralLine, TriggeredTone
from ccqns_lab.spectra.noise import Noise
from ccqns_lab.spectra.pulse_errors import PulseErrors
from ccqns_lab.spectra.sources import USUAL_LINEWIDTH, USUAL_SHIFT, Belief, Bump, Photons, Source, White
from ccqns_lab.targets.findings import findings
from ccqns_lab.targets.source_units import (
    causes_of,
    doubts_of,
    doubts_of_line,
    estimates_of,
    of_relaxation,
    upper_bounds_of,
)

# Labs know κ and χ to a few percent, and n̄'s error includes that.
_FACT_ERROR = 0.02
_RESONATOR = ("resonator_linewidth_hz", "dispersive_shift_hz")
# Less than this share is not worth a row, if no cause is known for it.
_WORTH_LISTING = 0.005

Parts = Collection[Component | None]
"""The components of one source. None stands for relaxation."""


@serial_algebra
def diagnose(
    sequences: Sequence[PulseSequence] = (),
    measurements: Measurements | None = None,
    options: AnalysisOptions | None = None,
    *,
    decays: Sequence[DecayPoint] = (),
    facts: Mapping[str, Any] | str | Path | None = None,
) -> Diagnosis:
    """Fit physical sources to the data, and rank them by their share of the echo's decay.

    The sources take the free spectrum's place in the fit of `analyze`, and each must gain odds of 55 to 1. An
    echo leaves W = Π W_k, and a source's share is ln W_k / ln W at T2.

    Args:
        sequences: The trains that were played.
        measurements: Their counts or expectation values.
        options: As for `analyze`. Only `t1`, `components`, `max_evaluations` and the target `axes` count.
        decays: Decay points of the same qubit. With them the first two may be left out.
        facts: A TOML file of what is known of the qubit, or its keys, such as `flux_slope_hz`.

    Returns:
        The sources, the largest first. Times are in seconds, and the keys of estimates carry their unit.

    Examples:
        T1 = 20 µs takes a share of T2/2T1, and white noise the rest:

        >>> times = np.linspace(1e-6, 80e-6, 30)
        >>> points = [DecayPoint(n, t, np.exp(-t / 30e-6), 0.002) for t in times for n in (1, 8)]
        >>> found = diagnose(decays=points, options=AnalysisOptions(t1=20e-6))
        >>> [(source.kind, round(source.share.value, 2)) for source in found.sources]
        [('relaxation', 0.75), ('white', 0.25)]
    """
    known, points = as_facts(facts), as_decay_points(decays)
    if measurements is None and not points:
        raise InputError("A diagnosis must have trains or decays to fit, but has neither.")
    if measurements is not None:
        sequences = as_sequences(sequences, pairs=True)
        if (measurements := as_measurements(measurements, sequences)).are_of_pair:
            raise InputError("A diagnosis must be of one qubit, but these data are of a pair.")
        sequences = of_one_qubit(sequences)
    free = findings(sequences, measurements, options or AnalysisOptions(), points)
    search = SourceSearch(free.fit, (time := _model(free.fit).t2().value), _photons(known, time))
    found, doubts = search.run(), list[str]()
    if (refuted := _against_facts(search, found, known)) is not None:
        found, doubt = refuted
        doubts.append(doubt)
    ranking = _Ranking(found, free, known)
    sources = sorted(ranking.sources(), key=lambda source: -source.share.value)
    doubts += [doubt for own in sources for doubt in doubts_of(own.kind, dict(own.estimates), known)]
    bounds = dict(bound for part in found.faint for bound in upper_bounds_of(found.fit, part, known))
    return Diagnosis(tuple(sources), ranking.t2, tuple(dict.fromkeys((*doubts, *ranking.doubts()))), bounds)


def _model(fit: Fit) -> NoiseModel:
    size = len(fit.noise.values)
    return NoiseModel(fit.mean_noise, fit.posterior[1][:size, :size], fit.likelihood.bins)


def _photons(facts: Facts, time: float) -> Photons | None:
    """None if the facts are those of a spin, and name no resonator."""
    given = [getattr(facts, key) for key in _RESONATOR]
    if not (any(given) or facts.resonator_hz or facts.flux_slope_hz) and facts.field_gauss:
        return None
    pairs = zip(given, (USUAL_LINEWIDTH, USUAL_SHIFT), strict=True)
    return Photons(
        time, *(Belief(2 * np.pi * own, _FACT_ERROR, is_fact=True) if own else usual for own, usual in pairs)
    )


def _against_facts(search: SourceSearch, found: SourceFit, facts: Facts) -> tuple[SourceFit, str] | None:
    """The fit to go on with and a warning, if photons would need another resonator than the facts give."""
    given = " and ".join(f"{key} = {getattr(facts, key):g}" for key in _RESONATOR if getattr(facts, key))
    fit = found.fit
    others = [
        part for part in fit.noise.on(DEPHASING) if isinstance(part, Fluctuator | Bump) or _is_weak(part)
    ]
    if not (given and others):
        return None
    # Wrong facts leave a fluctuator or a bump in the photons' place, or beside them.
    loose = replace(search, photons=Photons(search.time)).run()
    kinds, loose_kinds = _kinds(found), _kinds(loose)
    stand_ins = (new.name for own in loose.alike.values() for new in own)
    if "photons" in kinds:
        is_odd = "photons" in loose_kinds and len(loose_kinds) < len(kinds)
    else:
        is_odd = "photons" in (*loose_kinds, *stand_ins)
    if not is_odd or loose.fit.evidence < fit.evidence - SEARCH.established:
        return None
    return loose, (
        f"Photons would explain some of the noise, but not with {given}. Either a fact is wrong, as by a "
        "factor of 2 or 2π, or the cause is a fluctuator or another resonator. The fit ignores them."
    )


def _kinds(found: SourceFit) -> list[str]:
    return [part.name for part in found.fit.noise.components if part not in found.faint]


def _is_weak(part: Component) -> bool:
    return isinstance(part, Source) and part.name == "fluctuator"


class _Ranking:
    def __init__(self, found: SourceFit, free: Findings, facts: Facts) -> None:
        self._found, self._fit, self._free, self._facts = found, found.fit, free, facts
        self._model = _model(found.fit)
        self.t2 = self._model.t2()
        self._echo = self._model.decay_response(1, np.array([self.t2.value]))
        self._rate = self._fit.estimate({"relaxation": 1})
        # Where the sources miss what the free spectrum fits, their errors grow with that misfit.
        self._excess = (
            self._fit.laplace.chi2 - free.fit.reweighted().laplace.chi2
        ) / free.fit.laplace.variance_scale
        self._expected = max(self._fit.laplace.freedom - free.fit.laplace.freedom, 3.0)
        self._is_rejected = self._excess > self._expected + 4 * np.sqrt(2 * self._expected)
        self._widening = np.sqrt(self._excess / self._expected) if self._is_rejected else 1.0

    def sources(self) -> Iterator[NoiseSource]:
        fit, facts, rest = self._fit, self._facts, list[Component | None]()
        if self._rate.is_clear and self._rate.value > 0:
            yield self._source("relaxation", [None], of_relaxation(self._rate, facts))
        else:
            rest.append(None)
        bumps: dict[str, Estimate] = {}
        for part in fit.noise.components:
            if isinstance(part, PulseErrors) and (error := fit.clearly_above_zero("pulse_error")):
                yield self._source("pulse_error", [part], {"pulse_error": error})
            elif isinstance(part, Bump):
                rest.append(part)
                bumps = bumps or estimates_of(fit, part, facts)
            elif isinstance(part, Source | Fluctuator) and part not in self._found.faint:
                alike = [new.name for new in self._found.alike.get(part, {})]
                alike += ["relaxation"] * (isinstance(part, White) and self._hides_t1)
                source = self._source(part.name, [part], estimates_of(fit, part, facts))
                detail = "many weak ones" * _is_weak(part)
                yield replace(source, alike=tuple(dict.fromkeys(alike)), detail=detail)
            elif not (isinstance(part, SpectralLine) and self._is_named(part)):
                rest.append(part)
        yield from self._lines()
        if (unexplained := self._source("unexplained", rest, bumps)).share.value > _WORTH_LISTING or bumps:
            yield unexplained

    def doubts(self) -> Iterator[str]:
        fit = self._fit
        if not self._free.explains:
            yield "No spectrum explains these data, so this ranking may mislead. See the run's checks."
        if self._is_rejected:
            yield (
                f"These sources fit worse than a free spectrum, by {self._excess:.0f} in χ² where about "
                f"{self._expected:.0f} is expected. Something else is at work, and the errors are widened."
            )
        if fit.work.untried:
            yield "The search for sources reached its limit, so one may be missing."
        if self._hides_t1:
            yield "These data do not give T1, so the sources include it. Measure T1, or give --t1-us."
        points = (
            p for data in fit.likelihood.parts if isinstance(data, CoherenceLikelihood) for p in data.points
        )
        if not any(point.flips == 1 and point.total > self.t2.value / 3 for point in points):
            yield "No echo of about T2 was measured, so the shares are predicted from other sequences."
        if len(fit.noise.channels) > 1:
            yield "Noise on x and y and in the drive is counted as unexplained."
        if fit.noise.all(TriggeredTone):
            yield "Tones that have one phase in every shot turn the state, and so take no share of its decay."
        for index, part in enumerate(fit.noise.lines):
            if self._is_named(part) and causes_of(fit.line(index), self._facts)[0][0] == "line":
                yield from doubts_of_line(fit.line(index), self._facts)
        for line in self._free.lines:
            if line.aliases:
                yield f"The line at {line.center.value / (2 * np.pi):.4g} Hz may lie at another harmonic."

    @property
    def _hides_t1(self) -> bool:
        is_held = "relaxation" in self._fit.noise.held
        return not (is_held or self._rate.is_clear or 0 < self._rate.stderr * self.t2.value < 0.1)

    def _is_named(self, part: SpectralLine) -> bool:
        """Whether it is a peak of the dephasing, and no artefact of another."""
        free, index = self._free, self._fit.noise.lines.index(part)
        is_artefact = part in [free.fit.noise.lines[place] for place in free.artefacts]
        is_peak = self._fit.line(index).is_peak(self._fit.likelihood.bins.resolution)
        return part.channel == DEPHASING and not is_artefact and (is_peak or part.shape == "tone")

    def _lines(self) -> Iterator[NoiseSource]:
        """The mains' harmonics are one source, and every other line is its own."""
        groups = defaultdict(list)
        for index, part in enumerate(self._fit.noise.lines):
            if self._is_named(part):
                causes = causes_of(line := self._fit.line(index), self._facts)
                groups[causes[0][0], 0 if causes[0][0] == "mains" else index].append((part, line, causes))
        for (kind, _), members in groups.items():
            members.sort(key=lambda member: -member[1].weight.value)
            figures = line_in_hertz(members[0][1])
            estimates = {key: figures[key] for key in ("center_hz", "weight_hz_per_s")}
            alike = {other for *_, causes in members for other, _ in causes} - {kind}
            detail = ", ".join(filter(None, (causes[0][1] for *_, causes in members)))
            source = self._source(kind, [part for part, *_ in members], estimates)
            yield replace(source, alike=tuple(sorted(alike)), detail=detail)

    def _source(self, kind: str, parts: Parts, estimates: Mapping[str, Estimate]) -> NoiseSource:
        def widened(estimate: Estimate) -> Estimate:
            return replace(estimate, stderr=float(self._widening * estimate.stderr))

        rest, places = self._without(parts)
        (whole, by_all), (left, by_rest) = (self._echo.coherence(own) for own in (self._model.noise, rest))
        ratio, slopes = np.log(left[0]) / np.log(whole[0]), np.zeros(len(self._model.noise.values))
        slopes[places] = by_rest()[0] / left[0]
        if None in parts:
            slopes[rest.names.index("relaxation")] = 0
        slopes = (slopes - ratio * by_all()[0] / whole[0]) / np.log(whole[0])
        share = Estimate(float(max(1 - ratio, 0)), float(np.sqrt(slopes @ self._model.covariance @ slopes)))
        covariance, t2 = self._model.covariance[np.ix_(places, places)], None
        if None in parts:
            kept = np.array(rest.names) != "relaxation"
            covariance = covariance * np.outer(kept, kept)
        with suppress(InputError):
            t2 = widened(replace(self._model, noise=rest, covariance=covariance).t2())
        t2 = t2 if t2 and t2.value > 2 * t2.stderr else None
        return NoiseSource(kind, widened(share), t2, {key: widened(own) for key, own in estimates.items()})

    def _without(self, parts: Parts) -> tuple[Noise, np.ndarray]:
        """The other noise, and where the whole holds its parameters."""
        noise = self._model.noise
        gone = [part for part in parts if part]
        places = replace(noise, values=np.arange(len(noise.values), dtype=float)).without(gone).values
        rest = noise.without(gone)
        return (rest.with_statics(relaxation=0) if None in parts else rest), places.astype(int)
