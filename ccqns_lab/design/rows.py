"""The search for one row of a second-order design: a sequence whose filter lies at one harmonic."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, sparse
from scipy.optimize import brentq, minimize

from ccqns_lab.control.bounds import broken_limit, even_nodes, narrowest_samples, stacked
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.control.spin_lock import spin_lock_pulses
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.options import DriveLimits

_STEPS = 60
_SAMPLES_PER_PULSE = 8
_PEAK_MARGIN = 0.985
_PENALTY = 30.0
# φ = β·sin(ω_h t) keeps J₀(β)² = ½ of the filter at zero frequency.
_SWING = 1.126
# Costs that decide between designs, in shares of a filter's weight.
_PULSE_COST = 1e-3  # For each pulse a turn.
_DRIVE_COST = 5e-4  # For each multiple of the band's top in the peak Rabi rate.
_DEAREST_DRIVE = 4.0
_WINDING_COST = 0.02
_LONGEST_REWIND = 0.004  # Of the cycle.

# Weight outside the band meets a spectrum that nothing measures, so it costs most.
_LEAKAGE = 3.0
_ZERO_FREQUENCY = 2.0
_MIXING = 10.0
_DIAGONAL = 10.0


@dataclass(frozen=True)
class Row:
    """The task of designing the sequence for one of `harmonics` harmonics."""

    harmonic: int
    harmonics: int
    cycle: float
    limits: DriveLimits
    seed: int

    def best_pulses(self) -> tuple[Pulse, ...]:
        """The cheapest of a plain spin lock and of several optimised starts that keep to the limits."""
        generator = np.random.default_rng([self.seed, self.harmonic])
        found = [spin_lock_pulses(self.harmonic, self.cycle, self.limits)]
        found += [self._descend(slots, generator) for slots in self._layouts(generator)]
        trials = [PulseSequence("trial", self.cycle, 1, pulses) for pulses in found]
        return min((trial for trial in trials if not broken_limit(trial, self.limits)), key=self.cost).pulses

    @property
    def _top(self) -> float:
        return 2 * math.pi * self.harmonics / self.cycle

    def _times(self, pulses: int) -> Floats:
        count = fft.next_fast_len(_SAMPLES_PER_PULSE * max(pulses, 4 * self.harmonics, 64), real=True)
        return np.arange(count) * (self.cycle / count)

    def cost(self, sequence: PulseSequence) -> float:
        times = self._times(4 * len(sequence.pulses))
        cost, _ = filter_cost(sequence.drive_area(times).imag, self.harmonic, self.harmonics)
        cost += _PULSE_COST * len(sequence.pulses) / max(self.harmonic, 3)
        cost += _DRIVE_COST * min(np.abs(sequence.drive(times)).max() / self._top, _DEAREST_DRIVE)
        return cost + _WINDING_COST * self._winds(sequence)

    @staticmethod
    def _winds(sequence: PulseSequence) -> bool:
        """An amplitude error turns a train by its share of the net area, so no net area is best."""
        return abs(sum(pulse.area for pulse in sequence.pulses)) > math.pi

    def _layouts(self, generator: np.random.Generator) -> Iterator[_Slots]:
        most = self.limits.max_pulses or caps.PULSES_PER_CYCLE
        rewind = self._rewind()
        if self.harmonic and most < 3 * self.harmonic:
            # With so few pulses, each of nearly π, those that merely touch keep the better time.
            nodes = even_nodes(
                self.cycle, most - 1, replace(self.limits, min_width=2 * self.limits.min_width)
            )
            yield _Slots(nodes[:-1], np.diff(nodes), ())
        for end_levels, back in [(0, ()), (1, ()), (2, ()), (4, ()), *([(2, rewind)] if rewind else [])]:
            spare = most - 2 * end_levels - len(back)
            if spare < max(2 * self.harmonic, 2):
                continue
            count = max(round(generator.uniform(3, 4.5) * self.harmonic), int(generator.integers(7, 12)))
            nodes = even_nodes(back[0].start if back else self.cycle, min(count, spare), self.limits)
            yield _Slots.of(nodes, end_levels, back, self.limits)

    def _rewind(self) -> tuple[Pulse, ...]:
        """Fast pulses that undo the cycle's turns at its end, if the limits let them be that brief."""
        grid, count = self.limits.grid, 2 * self.harmonic
        by_drive = math.ceil(2 * math.pi / (_PEAK_MARGIN * (self.limits.max_rabi or math.inf)) / grid)
        step = math.ceil(max(narrowest_samples(self.limits), by_drive) / 2) * grid
        if (count + 1) * step > _LONGEST_REWIND * self.cycle:
            return ()
        return tuple(
            Pulse(self.cycle - (index + 2) * step, -math.pi, 2 * step) for index in range(count)[::-1]
        )

    def _descend(self, slots: _Slots, generator: np.random.Generator) -> tuple[Pulse, ...]:
        """L-BFGS on the angle reached after each pulse. The last is fixed, which closes the cycle."""
        times, total = self._times(len(slots.starts)), 2 * math.pi * self.harmonic
        steps = slots.steps(times)
        fixed = PulseSequence("rewind", self.cycle, 1, slots.rewind).drive_area(times).imag
        most_step = _PEAK_MARGIN * (self.limits.max_rabi or math.inf) * times[1]
        most_area = slots.capacity(total, self.limits)

        def cost(angles: Floats) -> tuple[float, Floats]:
            areas = np.diff(angles, prepend=0, append=total)
            turned = steps @ areas
            value, by_phi = filter_cost(np.cumsum(turned) + fixed, self.harmonic, self.harmonics)
            too_fast = (turned - np.clip(turned, -most_step, most_step)) / most_step
            too_large = areas - np.clip(areas, -most_area, most_area)
            value += _PENALTY * (too_fast @ too_fast + too_large @ too_large)
            by_turned = np.cumsum(by_phi[::-1])[::-1] + 2 * _PENALTY * too_fast / most_step
            return value, -np.diff(steps.T @ by_turned + 2 * _PENALTY * too_large)

        shares = slots.boundaries()
        start = total * shares if self.harmonic else _SWING * np.sin(2 * np.pi * shares)
        start = start + 0.02 * generator.normal(size=start.size)
        if start.size:
            start = minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": _STEPS}).x
        areas = _capped(np.diff(start, prepend=0, append=total), most_area)
        return stacked(slots.starts, areas, slots.widths) + slots.rewind


@dataclass(frozen=True, eq=False)
class _Slots:
    """Where the pulses lie, in the order of their centres. Only their areas are searched."""

    starts: Floats
    widths: Floats
    rewind: tuple[Pulse, ...]

    @classmethod
    def of(cls, nodes: Floats, end_levels: int, rewind: tuple[Pulse, ...], limits: DriveLimits) -> _Slots:
        """Pulses that overlap by half, and ever narrower ones that fill the dips at the cycle's ends."""
        halved = np.round((nodes[2] / limits.grid) / 2.0 ** np.arange(end_levels, 0, -1))
        ends = np.unique(np.maximum(halved, narrowest_samples(limits))) * limits.grid
        ends = ends[ends < nodes[2] - limits.grid]
        starts = np.concatenate([0 * ends, nodes[:-2], nodes[-1] - ends[::-1]])
        return cls(starts, np.concatenate([ends, nodes[2:] - nodes[:-2], ends[::-1]]), rewind)

    def boundaries(self) -> Floats:
        """The times halfway between neighbouring centres, as shares of the span."""
        centres = self.starts + self.widths / 2
        return (centres[1:] + centres[:-1]) / (2 * (self.starts[-1] + self.widths[-1]))

    def capacity(self, total: float, limits: DriveLimits) -> float:
        """The largest area that a slot may hold, with as many stacked pulses as the limit leaves it."""
        most = (limits.max_pulses or caps.PULSES_PER_CYCLE) - len(self.rewind)
        return max(math.pi * (most // len(self.starts)), total / len(self.starts))

    def steps(self, times: Floats) -> sparse.csr_array:
        """The angle that a unit area in each slot adds from the sample before to each sample."""
        first = times.searchsorted(self.starts)
        rows = first[:, None] + np.arange(int(self.widths.max() / times[1]) + 2)
        turn = 2 * np.pi * np.clip((rows * times[1] - self.starts[:, None]) / self.widths[:, None], 0, 1)
        added = np.diff(turn - np.sin(turn), prepend=0) / (2 * np.pi)
        columns, inside = np.indices(rows.shape)[0], rows < len(times)
        shape = (len(times), len(self.starts))
        return sparse.csr_array((added[inside], (rows[inside], columns[inside])), shape=shape)


def _capped(areas: Floats, most: float) -> Floats:
    """The nearest areas within ±most that have the same sum."""
    if np.abs(areas).max() <= most:
        return areas
    if areas.mean() >= most * (1 - 1e-9):
        return np.full_like(areas, areas.mean())
    reach = most + np.abs(areas).max()
    shift = brentq(
        lambda each: np.clip(areas + each, -most, most).sum() - areas.sum(), -reach, reach, xtol=1e-14
    )
    return np.clip(areas + shift, -most, most)


def filter_cost(phi: Floats, harmonic: int, harmonics: int) -> tuple[float, Floats]:
    """The cost of the angle φ, sampled evenly over one cycle, for one row of G. And its gradient in φ.

    With z_k and x_k the Fourier coefficients of cos φ and −sin φ, it adds up
    - the weight above the band, and at the band's other harmonics, zero frequency most of all;
    - the distance of the row's own entry of G_zz from one half, which a constant drive gives. So the rows
      are equally strong, and the one at zero frequency is attenuated to match;
    - Re G_zx, squared;
    - what its own entry of Im G_zx lacks of the most that a sequence can have, the signal of a shot.
    """
    cos, sin, count = np.cos(phi), np.sin(phi), len(phi)
    z, x = fft.rfft([cos, -sin]) / count
    index = np.arange(len(z))
    multiplicity = np.where((index == 0) | (2 * index == count), 1.0, 2.0)
    on_z = np.where(index >= harmonics, _LEAKAGE, np.where(index == 0, _ZERO_FREQUENCY, 1.0))
    on_z[harmonic] = 0
    # The row at zero frequency parks the rest of its weight on x, anywhere in the band.
    on_x = on_z if harmonic else on_z * (index >= harmonics)

    mixing = multiplicity * (z * x.conj()).real
    excess = multiplicity[harmonic] * abs(z[harmonic]) ** 2 - 0.5
    value = multiplicity @ (on_z * abs(z) ** 2 + on_x * abs(x) ** 2)
    value += _MIXING * mixing @ mixing + _DIAGONAL * excess**2
    # Derivatives by the conjugates of z_k and x_k, over the multiplicity, which irfft puts back.
    by_z, by_x = on_z * z + _MIXING * mixing * x, on_x * x + _MIXING * mixing * z
    by_z[harmonic] += 2 * _DIAGONAL * excess * z[harmonic]
    if harmonic:
        value += 0.5 + 2 * (z[harmonic] * x[harmonic].conj()).imag
        by_z[harmonic] += 0.5j * x[harmonic]
        by_x[harmonic] -= 0.5j * z[harmonic]
    by_cos, by_minus_sin = 2 * fft.irfft([by_z, by_x], count)
    return float(value), -by_cos * sin - by_minus_sin * cos
