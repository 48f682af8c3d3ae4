"""An initial guess, and the noise model that a fit starts with from there."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ccqns_lab.control.channels import DEPHASING, Channel, CrossChannel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Shape
from ccqns_lab.likelihoods.base import JointLikelihood, Likelihood
from ccqns_lab.spectra.background import Background, Spline
from ccqns_lab.spectra.coherency import Coherency
from ccqns_lab.spectra.component import Component
from ccqns_lab.spectra.noise import Noise
from ccqns_lab.spectra.pair import BOTH, PairStaticParameters, SharedBackground, independent


class PowerLaw(NamedTuple):
    """level·(ω/pivot)^slope, in 1/s."""

    level: float
    pivot: float
    slope: float = 0.0

    @classmethod
    def through(cls, omega: Floats, levels: Floats, usual: float = 0.0, steepest: float = -2.0) -> PowerLaw:
        """By least squares in the logarithms, with a slope that is pulled towards the `usual` one."""
        x, y = np.log(omega) - np.log(omega).mean(), np.log(levels)
        slope = np.clip((x @ y + usual) / (x @ x + 1), steepest, 0)
        return cls(float(np.exp(y.mean())), float(np.exp(np.log(omega).mean())), float(slope))

    def log_at(self, omega: Floats) -> Floats:
        return np.log(self.level) + self.slope * np.log(omega / self.pivot)


@dataclass(frozen=True, eq=False)
class Guess:
    """Values that roughly suit the data.

    Attributes:
        likelihood: With the weights, and the nuisance parameters, that go with these values.
        spectra: Of the channels that the data show at once. The others follow from that of dephasing.
        anchors: For any channel, rising frequencies far below its pivot, and about log S there.
        line: The shape, centre and weight of a narrow line to begin with.
        components: Others to begin with, and their values.
    """

    likelihood: Likelihood
    nuisance: Floats
    static_values: Mapping[str, float]
    spectra: Mapping[Channel, PowerLaw]
    anchors: Mapping[Channel, tuple[Floats, Floats]] = field(default_factory=dict)
    line: tuple[Shape, float, float] | None = None
    components: Mapping[Component, Floats] = field(default_factory=dict)

    @classmethod
    def joined(cls, guesses: Sequence[Guess]) -> Guess:
        """Where two differ, the later one stands. Slow data only anchor the spectrum."""
        slow = [guess for guess in guesses if guess.likelihood.is_slow]
        fast = [guess for guess in guesses if guess not in slow]
        return cls(
            JointLikelihood([guess.likelihood for guess in guesses]),
            np.concatenate([guess.nuisance for guess in guesses]),
            {name: value for guess in guesses for name, value in guess.static_values.items()},
            fast[-1].spectra,
            {channel: anchors for guess in slow for channel, anchors in guess.anchors.items()},
            next((guess.line for guess in reversed(fast) if guess.line), None),
            next((guess.components for guess in fast if guess.components), {}),
        )

    def noise(self, spline: Spline, terms: Sequence[Channel | CrossChannel]) -> Noise:
        """With a strongly smooth background on each channel, no cross-spectrum and no line."""
        noise, omega = Noise.of(), np.hypot(spline.omega, spline.scale)
        knees = tuple(knee for own in self.likelihood.components for knee in own.knees)
        for term in terms:
            if isinstance(term, CrossChannel):
                noise = noise.with_component(tie := Coherency.beside(term, spline), np.zeros(len(tie.names)))
            elif term == BOTH:
                for shared in (PairStaticParameters(), SharedBackground(spline, self.likelihood.bins.top)):
                    noise = independent(noise.with_component(shared, np.zeros(len(shared.names))))
            else:
                law = self.spectra.get(term) or self.spectra[DEPHASING]
                nodes, share = law.log_at(omega), self.likelihood.usual_share(term)
                if not self.likelihood.is_slow and (
                    anchors := self.anchors.get(term) or self.anchors.get(DEPHASING)
                ):
                    below, known = spline.omega < law.pivot, anchors[0] < law.pivot
                    places, logs = (
                        np.append(anchors[0][known], law.pivot),
                        np.append(anchors[1][known], np.log(law.level)),
                    )
                    nodes[below] = np.interp(np.log(omega[below]), np.log(places), logs)
                background = Background(spline, term, law.level * share, law.pivot, True, knees)
                noise = noise.with_component(background, nodes + np.log(share))
        for component in self.likelihood.components:
            noise = noise.with_component(component, np.zeros(len(component.names)))
        for component, values in self.components.items():
            noise = noise.with_component(component, values)
        return noise.with_statics(**self.static_values)
