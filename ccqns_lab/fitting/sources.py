"""The moves that put physical sources in place of the free spectrum, and find which of them the data need."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.core.arrays import Floats
from ccqns_lab.fitting.fit import Fit, Hypothesis
from ccqns_lab.fitting.selection import Move, Proposal, improved, select
from ccqns_lab.fitting.settings import SEARCH
from ccqns_lab.fitting.work import Work
from ccqns_lab.spectra.component import Component
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.spectra.formula import NoiseComponent
from ccqns_lab.spectra.lines import COHERENT, SpectralLine
from ccqns_lab.spectra.noise import Noise
from ccqns_lab.spectra.sources import Bump, OneOverF, Photons, Source, WeakFluctuators, White

Candidate = tuple[Component, Floats]
"""A component, and the values from which to fit it."""

# A line that is wider than this share of its centre may only stand for the shape of another source.
_NARROW = 0.25
# The strength at which a new source is probed, the most that it starts with, and how many there may be.
_FAINT, _STRONGEST, _MOST_ADDED = 1e-3, 0.7, 4
_RATES_PER_DECADE = 2
# One fluctuator is tried where it would turn the qubit by this angle between two jumps.
_JUMP_PHASE = 0.2
# Over T2: the rate at which a fluctuator costs an echo most.
_ECHO_RATE = 4.0
# In log odds, a choice: 1/f noise, and photons of a usual resonator, are 7 times as common as a fluctuator.
_USUAL = 2.0
# About 10 s for the trains of `auto`. Most searches end after a fifth of it.
_MOST_EVALUATIONS = 1000


@dataclass(frozen=True, eq=False)
class SourceFit:
    """The best sum of sources.

    Attributes:
        faint: The components that the data do not need. They stay, so that the others' errors allow for them.
        alike: For a component, the others that would fit about as well in its place, each with that fit.
    """

    fit: Fit
    faint: Sequence[Component]
    alike: dict[Component, dict[Component, Fit]]


@dataclass(frozen=True, eq=False)
class SourceSearch:
    """The sources that may take the place of a free fit's dephasing.

    Attributes:
        time: The echo's T2.
        photons: Those that the qubit may have, with what is known of its resonator.
    """

    free: Fit
    time: float
    photons: Photons | None
    _trials: dict[tuple[Fit, Component | None, Component | None], Fit] = field(default_factory=dict)

    def run(self) -> SourceFit:
        noise, own = self.free.noise, self.free.noise.on(DEPHASING)
        kept = [part for part in own if isinstance(part, NoiseComponent) or _is_narrow(noise, part)]
        noise = noise.without([part for part in own if part not in kept])
        noise = noise.with_component(White(self.time), [0.1]).with_component(OneOverF(self.time), [0.3, 1])
        first = replace(self.free.with_noise(noise), work=Work()).solve().reweighted()
        exchange = Move(self._exchanges, repeats=True)
        # A source of the wrong kind must be exchanged before others are added to mend its shape.
        add = Move(self._additions, repeats=True, then=lambda before, after: improved(after, [exchange]))
        remove = Move(self._removals, repeats=True)
        moves = [add, remove, exchange, remove, exchange]
        fit = chosen = select([first], moves, max_evaluations=_MOST_EVALUATIONS).fit
        alike = {old: self._alike(fit, old) for old in self._exchangeable(fit)}
        unseen: list[Candidate] = [(OneOverF(self.time), np.array([0.0, 1.0]))]
        if (photons := self.photons) and photons.linewidth.is_fact and photons.shift.is_fact:
            unseen.append((photons, np.array([0, *np.log([photons.linewidth.value, photons.shift.value])])))
        unseen = [(new, values) for new, values in unseen if not fit.noise.all(type(new))]
        for new, values in unseen:
            fit = fit.with_noise(fit.noise.with_component(new, values)).solve(rounds=1)
        final = fit.reweighted().finished()
        floors = (*final.noise.all(White), *final.noise.all(OneOverF))
        faint = [new for new, _ in unseen]
        faint += [
            part
            for part in floors
            if part not in faint and not (self._is_needed(chosen, part) and _shows(final, part))
        ]
        return SourceFit(final, faint, alike)

    def _additions(self, fit: Fit) -> Iterator[Proposal]:
        if len(_added(fit)) < _MOST_ADDED:
            for new, values in self._candidates(fit):
                trial = partial(self._trial, fit, None, new, values)
                yield Proposal(f"add {new.name}", trial, least_gain=SEARCH.established + _handicap(new))

    def _removals(self, fit: Fit) -> Iterator[Proposal]:
        for old in _added(fit):
            least = -np.inf if _is_spent(fit, old) else -SEARCH.established - _handicap(old)
            yield Proposal(f"remove {old.name}", partial(self._trial, fit, old), least_gain=least)

    def _exchanges(self, fit: Fit) -> Iterator[Proposal]:
        for old in self._exchangeable(fit):
            for new, values in self._stand_ins(fit, old):
                # Two fits of one model differ by a little, which must not be taken for a gain.
                least = _handicap(new) - _handicap(old) + SEARCH.least_occam_cost
                least += _USUAL * (isinstance(old, OneOverF | Photons) - isinstance(new, OneOverF | Photons))
                trial = partial(self._trial, fit, old, new, values)
                yield Proposal(f"take {old.name} for {new.name}", trial, least_gain=least)

    def _exchangeable(self, fit: Fit) -> list[Component]:
        """Over the decade or so in which faint 1/f noise shows, one fluctuator looks much the same."""
        return [*_added(fit), *(part for part in fit.noise.all(OneOverF) if self._is_needed(fit, part))]

    def _trial(
        self, fit: Fit, old: Component | None, new: Component | None = None, values: Floats | None = None
    ) -> Fit:
        if (fit, old, new) not in self._trials:
            noise = fit.noise.without([old] if old else [])
            noise = noise if new is None or values is None else noise.with_component(new, values)
            trial = fit.with_noise(noise).solve(rounds=2)
            self._trials[fit, old, new] = fit if new and _is_spent(trial, new) else trial
        return self._trials[fit, old, new]

    def _alike(self, fit: Fit, old: Component) -> dict[Component, Fit]:
        return {
            new: trial
            for (before, replaced, new), trial in self._trials.items()
            if before is fit and replaced is old and new and new.name != old.name and not _handicap(new)
            if trial is not fit and trial.evidence > fit.evidence - SEARCH.established
        }

    def _is_needed(self, fit: Fit, floor: Component) -> bool:
        if _is_spent(fit, floor):
            return False
        return fit.evidence - self._trial(fit, floor).evidence > SEARCH.established

    def _candidates(self, fit: Fit) -> Iterator[Candidate]:
        """Of each kind, the one that a linear model expects most of."""
        shapes = [(part, self.free.noise.values_of(part)) for part in self.free.noise.on(DEPHASING)]
        for part, values in shapes:
            if isinstance(part, Fluctuator | SpectralLine) and part not in fit.noise.components:
                yield part, values
        if (
            not fit.noise.all(Fluctuator)
            and self.free.laplace.chi2 < fit.laplace.chi2 - 2 * SEARCH.established
        ):
            # Jumps that are about as large as their rate have no linear stand-in.
            start = np.log([_ECHO_RATE / (4 * self.time), _ECHO_RATE / self.time, 1.0])
            yield Fluctuator.near(start), start
        bins, middle = fit.likelihood.bins, np.sqrt(fit.likelihood.bins.top / self.time)
        decades = np.log10(bins.top * self.time / 0.1)
        rates = np.log(np.geomspace(0.1 / self.time, bins.top, 2 + int(_RATES_PER_DECADE * abs(decades))))
        for kind in (WeakFluctuators(self.time, middle), Bump(self.time, middle)):
            yield from _promising(fit, kind, [[rate] for rate in rates])
        if (photons := self.photons) and not fit.noise.all(Photons):
            steps = {0.0} if photons.linewidth.is_fact else {-1.5, 0.0, 1.0}
            means = np.log([photons.linewidth.value, photons.shift.value])
            yield from _promising(fit, photons, [means + step for step in steps])

    def _stand_ins(self, fit: Fit, old: Component) -> Iterator[Candidate]:
        """The other kinds, with about the strength and the corner of this one."""
        values, bins = fit.noise.values_of(old), fit.likelihood.bins
        if isinstance(old, OneOverF):
            strength, rate = values[0], _ECHO_RATE / self.time
        elif isinstance(old, Photons):
            strength, rate = values[0], float(np.hypot(*np.exp(values[1:])))
        elif isinstance(old, Fluctuator):
            rate = float(np.hypot(2 * np.exp(values[0]), np.exp(values[1])))
            strength = -np.log(
                max(old.exact_coherence(values, np.ones(1, int), np.array([self.time]))[0], 0.3)
            )
        else:
            strength, rate = (
                (0.1, values[0]) if isinstance(old, SpectralLine) else (values[0], np.exp(values[1]))
            )
        weak = WeakFluctuators(self.time, np.sqrt(bins.top / self.time))
        own = np.array([strength, np.log(rate)])
        if not isinstance(old, WeakFluctuators):
            yield weak, own
        amplitude = np.sqrt(weak.variance(own)) + 1e-300
        if isinstance(old, Photons):
            # Few photons are a fluctuator that is seldom up.
            number, kappa, shift = old.parameters(values)
            start = np.log([shift / 4, kappa, max(number, 1e-6)])
            if shift > _JUMP_PHASE * kappa:
                yield Fluctuator.near(start * [1, 1, 0]), start
        elif not isinstance(old, Fluctuator) and 2 * amplitude > _JUMP_PHASE * rate:
            start = np.log([amplitude, rate, 1.0])
            yield Fluctuator.near(start), start
        if not fit.noise.all(OneOverF):
            yield OneOverF(self.time), np.array([strength, 1.0])
        if (photons := self.photons) and not fit.noise.all(Photons):
            beliefs = photons.linewidth, photons.shift
            corner = np.hypot(photons.linewidth.value, photons.shift.value)
            if abs(np.log(rate / corner)) < 2 + 2 * photons.linewidth.log_std:
                near = (own.value if own.is_fact else rate * 0.7 for own in beliefs)
                yield photons, np.array([strength, *np.log(list(near))])


def _promising(fit: Fit, source: Source, shapes: Sequence[Sequence[float] | Floats]) -> Iterator[Candidate]:
    """The shape that gains most while all else follows, with its best strength, if it gains at all."""
    laplace, best = fit.laplace, (SEARCH.suspected, np.zeros(0))
    for shape in shapes:
        probe: Hypothesis = fit.with_noise(fit.noise.with_component(source, [_FAINT, *shape]))
        column = (fit.linear.residual - probe.evaluate(probe.values).residual) / _FAINT
        shared = column @ laplace.jacobian / laplace.variance_scale
        curvature = (
            1 + column @ column / laplace.variance_scale - shared @ np.linalg.solve(laplace.hessian, shared)
        )
        strength = max(float(column @ fit.linear.residual / laplace.variance_scale / curvature), 0.0)
        if (gain := float(curvature * strength**2 / 2)) > best[0]:
            best = gain, np.array([min(strength, _STRONGEST), *shape])
    if best[1].size:
        yield source, best[1]


def _is_narrow(noise: Noise, part: Component) -> bool:
    if not isinstance(part, SpectralLine):
        return False
    center, fwhm, _ = noise.line(noise.lines.index(part))
    return part.shape in COHERENT or fwhm < _NARROW * center


def _added(fit: Fit) -> list[Component]:
    """The components that moves may remove or exchange."""
    staying = (White, OneOverF, NoiseComponent)
    return [
        part
        for part in fit.noise.on(DEPHASING)
        if not (isinstance(part, staying) or _is_narrow(fit.noise, part))
    ]


def _shows(fit: Fit, part: Component) -> bool:
    """Whether its strength is two errors above 0, once the faint sources are allowed for."""
    strength = fit.estimate({fit.names[fit.noise.parts[part].start]: 1})
    return strength.value > 2 * strength.stderr


def _is_spent(fit: Fit, part: Component) -> bool:
    """A strength at its bound of 0 has the evidence of a linear model that goes below it."""
    return isinstance(part, Source) and fit.noise.values_of(part)[0] <= 0


def _handicap(component: Component) -> float:
    """A shape that names no cause must fit clearly better than one that does."""
    return SEARCH.established * isinstance(component, Bump | SpectralLine)
