"""The one noise model: static terms, T1, and on each channel a spectrum that is a sum of components.

A component's `on_bins` gives the mean of Re S̃ on each bin, and its `causal` the complex S̃ at any frequencies.
Both come with their Jacobian in the component's parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.spectra import fluctuator
from ccqns_lab.spectra.background import Background
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.spectra.lines import PARAMETERS, SpectralLine
from ccqns_lab.spectra.priors import Prior

STATICS = ("detuning", "relaxation", "amplitude_error", "static_variance")
"""What acts besides the spectra: 2⟨B⟩ in rad/s, 1/T1 in 1/s, the drive's relative error, and the variance,
in (rad/s)², of a part of B that holds still during a shot."""


_WITHIN_BIN = np.array([1 / 6, 1 / 2, 5 / 6])


@dataclass(frozen=True)
class Given:
    """A component without parameters: Re S̃ in 1/s as a function of ω in rad/s."""

    density: Callable[[Floats], ArrayLike]
    channel: Channel = DEPHASING

    def on_bins(self, values: Floats, bins: FrequencyBins) -> tuple[Floats, Floats]:
        omega = (bins.edges[:-1, None] + bins.widths[:, None] * _WITHIN_BIN).ravel()
        samples = np.broadcast_to(self.density(omega), omega.shape).reshape(len(bins.widths), -1)
        return samples.mean(axis=1), np.zeros((len(bins.widths), 0))


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise with definite parameters. Channels are independent of each other.

    Attributes:
        values: The `STATICS`, then the parameters of each background, of each fluctuator and of each line.
        given: Such as a named model, whose parameters lmfit varies.
    """

    values: Floats
    backgrounds: tuple[Background, ...] = ()
    lines: tuple[SpectralLine, ...] = ()
    given: tuple[Given, ...] = ()
    fluctuators: tuple[Fluctuator, ...] = ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        lines = (f"line{index}.{name}" for index in range(len(self.lines)) for name in PARAMETERS)
        jumps = (
            f"fluctuator{k}.{name}" for k in range(len(self.fluctuators)) for name in fluctuator.PARAMETERS
        )
        return (*STATICS, *(name for each in self.backgrounds for name in each.names), *jumps, *lines)

    @property
    def channels(self) -> tuple[Channel, ...]:
        components: list[Background | SpectralLine | Given] = [*self.backgrounds, *self.lines, *self.given]
        return tuple(dict.fromkeys(each.channel for each in components))

    @property
    def statics(self) -> Floats:
        return self.values[: len(STATICS)]

    def static(self, name: str) -> float:
        return float(self.values[STATICS.index(name)])

    def background_slice(self, index: int = 0) -> slice:
        sizes = [len(STATICS), *(len(each.spline.nodes) for each in self.backgrounds[: index + 1])]
        return slice(sum(sizes[:-1]), sum(sizes))

    def fluctuator_slice(self, index: int) -> slice:
        size = len(fluctuator.PARAMETERS)
        first = self.line_slice(0).start - size * (len(self.fluctuators) - index)
        return slice(first, first + size)

    def line_slice(self, index: int) -> slice:
        first = len(self.values) - len(PARAMETERS) * (len(self.lines) - index)
        return slice(first, first + len(PARAMETERS))

    def line(self, index: int) -> tuple[float, float, float]:
        """A line's centre, FWHM and weight."""
        center, log_fwhm, log_weight = self.values[self.line_slice(index)]
        return float(center), float(np.exp(log_fwhm)), float(np.exp(log_weight))

    def other_priors(self) -> Iterator[tuple[int, Prior]]:
        """On the values that a subclass keeps after the backgrounds', each with the index of its first."""
        yield from ()

    def with_statics(self, **statics: float) -> Noise:
        values = self.values.copy()
        for name, value in statics.items():
            values[STATICS.index(name)] = value
        return replace(self, values=values)

    def with_line(self, line: SpectralLine, values: Floats, index: int | None = None) -> Noise:
        """With one more line, or with this one in place of the line at `index`."""
        index = len(self.lines) if index is None else index
        part = self.line_slice(index)
        taken = {each.slot for place, each in enumerate(self.lines) if place != index}
        free = self.lines[index].slot if index < len(self.lines) else min(set(range(index + 1)) - taken)
        line = replace(line, slot=free)
        return replace(
            self,
            values=np.concatenate([self.values[: part.start], values, self.values[part.stop :]]),
            lines=(*self.lines[:index], line, *self.lines[index + 1 :]),
        )

    def without_lines(self, indices: Collection[int]) -> Noise:
        if not indices:
            return self
        kept = np.ones(len(self.values), dtype=bool)
        for index in indices:
            kept[self.line_slice(index)] = False
        lines = tuple(line for index, line in enumerate(self.lines) if index not in indices)
        return replace(self, values=self.values[kept], lines=lines)

    def on_bins(
        self, bins: FrequencyBins, channel: Channel = DEPHASING, *, skip: Collection[int] = ()
    ) -> tuple[Floats, Floats]:
        """The mean of Re S̃ on each bin, without the lines in `skip`, and its Jacobian in `values`."""
        if (key := (bins, channel, tuple(skip))) not in self._on_bins:
            self._on_bins[key] = self._summed(bins, channel, skip)
        return self._on_bins[key]

    @cached_property
    def _on_bins(self) -> dict[tuple, tuple[Floats, Floats]]:
        return {}

    def _summed(self, bins: FrequencyBins, channel: Channel, skip: Collection[int]) -> tuple[Floats, Floats]:
        spectrum, jacobian = np.zeros(len(bins.widths)), np.zeros((len(bins.widths), len(self.values)))
        given = [(each, slice(0)) for each in self.given if each.channel == channel]
        for component, part in (*self._fitted(channel, skip), *given):
            own, jacobian[:, part] = component.on_bins(self.values[part], bins)
            spectrum += own
        spectrum.flags.writeable = jacobian.flags.writeable = False
        return spectrum, jacobian

    def causal(self, omega: Floats, channel: Channel = DEPHASING) -> tuple[Complexes, Complexes]:
        """S̃⁽⁺⁾(ω) and its Jacobian in `values`. A static variance σ² adds 2σ²/iω, and nothing at 0."""
        spectrum = np.zeros(len(omega), dtype=complex)
        jacobian = np.zeros((len(omega), len(self.values)), dtype=complex)
        if channel == DEPHASING:
            static = STATICS.index("static_variance")
            jacobian[:, static] = -2j * np.divide(1, omega, out=np.zeros(len(omega)), where=omega != 0)
            spectrum += self.values[static] * jacobian[:, static]
        for component, part in self._fitted(channel):
            own, jacobian[:, part] = component.causal(self.values[part], omega)
            spectrum += own
        return spectrum, jacobian

    def _fitted(
        self, channel: Channel, skip: Collection[int] = ()
    ) -> Iterator[tuple[Background | Fluctuator | SpectralLine, slice]]:
        for index, background in enumerate(self.backgrounds):
            if background.channel == channel:
                yield background, self.background_slice(index)
        for index, each in enumerate(self.fluctuators):
            if each.channel == channel:
                yield each, self.fluctuator_slice(index)
        for index, line in enumerate(self.lines):
            if line.channel == channel and index not in skip:
                yield line, self.line_slice(index)
