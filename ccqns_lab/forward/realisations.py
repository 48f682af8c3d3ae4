"""The mean Bloch map of a train over drawn realisations of B, with the rest of the noise acting in between.

    M = mean of Π_k exp(𝒢/2K)·U_k·exp(𝒢/2K)

U_k is a realisation's exact rotation over the k-th of K segments, in the toggling frame.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.jit import compiled
from ccqns_lab.forward.draws import Drawn
from ccqns_lab.forward.fourth_order import held_below
from ccqns_lab.forward.train import Train, turns_of

_SEGMENTS, _FINE_SEGMENTS = 6, 32
_STEPS_PER_TURN = 8
_FEWEST_STEPS, _MOST_STEPS, _FINER, _LEAST_RATIO = 96, 1500, 2, 1.3
_FEW, _MANY = 128, 1024

Shares = Sequence[tuple[Drawn, Floats]]
"""The parts that are drawn, each with its row of `share_of`."""


class MeanMaps(NamedTuple):
    """For each of m frames, the map (m, 3, 4), its derivatives by 𝒢 (m, 3, 4, 3, 4) and by p parameters."""

    maps: Floats
    by_generator: Floats
    by_parameters: Floats


class DrawnTrain:
    """A few realisations of one train for each step of a fit, and many to correct them now and then.

    Args:
        frames: The train at each static detuning. The realisations are shared out by the `weights`.
        top: The highest frequency at which a line should be followed.
    """

    def __init__(self, frames: Sequence[Train], weights: Floats, top: float) -> None:
        sequence, self._frames, self._weights = frames[0].sequence, frames, weights
        turns = max(turns_of(sequence) * sequence.repetitions, top * sequence.duration / (2 * np.pi))
        steps = round(np.clip(_STEPS_PER_TURN * turns, _FEWEST_STEPS, _MOST_STEPS))
        self.steps = min(steps, frames[0].control.shape[1])
        self.duration, self.step = sequence.duration, sequence.duration / self.steps
        self._controls: dict[int, np.ndarray] = {}
        self._few = self._realisations(_FEW, self.steps)

    def mean(self, parts: Shares, generators: Floats, *, derivatives: bool) -> MeanMaps:
        """`generators` are those of the frames, shape (m, 4, 4)."""
        return self._few.mean(parts, _half_decays(generators, _SEGMENTS), derivatives=derivatives)

    def correction(
        self, parts: Shares, generators: Floats, weights: Floats, relaxation: float
    ) -> tuple[Floats, float]:
        """What two larger sets on finer steps add to the mean map, and the error that their gap shows."""
        steps = min(_FINER * self.steps, self._frames[0].control.shape[1])
        rotations, local = (
            np.stack([frame.rotation for frame in self._frames]),
            self._local(generators, relaxation),
        )

        def averaged(realisations: _Realisations, decays: Floats) -> Floats:
            return np.tensordot(
                weights, rotations @ realisations.mean(parts, decays, derivatives=False).maps, 1
            )

        first, second = (averaged(self._realisations(_MANY, steps, replica), local) for replica in (1, 2))
        few = averaged(self._few, _half_decays(generators, _SEGMENTS))
        offset = (first + second) / 2 - few
        if (ratio := steps / self.steps) > _LEAST_RATIO:
            # The steps' error falls as their square, so the rest of it can be extrapolated.
            finer = self._realisations(_FEW, steps)
            offset += (averaged(finer, _half_decays(generators, _SEGMENTS)) - few) / (ratio**2 - 1)
        # Half the gap is the error of the mean. The rotation's nine entries share it.
        return offset, float(np.linalg.norm(first - second) / 6)

    def _local(self, generators: Floats, relaxation: float) -> Floats:
        """Half decays that follow y(t) from segment to segment, as white noise and T1 do."""
        # White noise gives −2S(1 − yyᵀ), and T1 gives −(1 + yyᵀ)/2T1 and the shift y/T1.
        along = -np.trace(generators, axis1=1, axis2=2) / (2 * self.duration) - 1.5 * relaxation
        (moments, means), rates = self._deviations, np.zeros((len(generators), _FINE_SEGMENTS, 4, 4))
        rates[..., :3, :3], rates[..., :3, 3] = along[:, None, None, None] * moments, relaxation * means
        changes = rates * self.duration / (2 * _FINE_SEGMENTS)
        # 𝒢 has its time ordering already. The product of the segments would add this much of it again.
        own = generators[:, None] / _FINE_SEGMENTS + 2 * changes
        earlier = own.cumsum(axis=1) - own
        twice = held_below((own @ earlier - earlier @ own).sum(axis=1) / 2, generators)
        return _half_decays(generators - twice, _FINE_SEGMENTS) @ (np.eye(4) + changes)

    @cached_property
    def _deviations(self) -> tuple[Floats, Floats]:
        """Of the means of yyᵀ and of y over each segment, from those over the train."""
        parts = np.array_split(np.stack([frame.control for frame in self._frames]), _FINE_SEGMENTS, axis=-1)
        moments = np.stack([part @ part.swapaxes(1, 2) / part.shape[-1] for part in parts], axis=1)
        means = np.stack([part.mean(axis=-1) for part in parts], axis=1)
        return moments - moments.mean(axis=1, keepdims=True), means - means.mean(axis=1, keepdims=True)

    def _realisations(self, count: int, steps: int, replica: int = 0) -> _Realisations:
        if steps not in self._controls:
            controls = np.stack([frame.coarse_control(steps).T for frame in self._frames], axis=-1)
            self._controls[steps] = controls.astype(np.float32)
        return _Realisations(self._controls[steps], self.duration, self._weights, count, replica)


def _half_decays(generators: Floats, segments: int) -> Floats:
    """exp(𝒢/2K), shape (frames, segments, 4, 4)."""
    return expm(generators / (2 * segments))[:, None].repeat(segments, axis=1)


class _Realisations:
    """About `count` realisations, shared out by weight among the frames of `controls`, (steps, 3, frames)."""

    def __init__(
        self, controls: np.ndarray, duration: float, weights: Floats, count: int, replica: int
    ) -> None:
        self._sizes = 2 * np.maximum(np.round(count * weights / 2), 1).astype(int)
        self._owners, self._replica = np.repeat(np.arange(len(weights)), self._sizes), replica
        self._edges = np.linspace(0, duration, len(controls) + 1)
        # B·y·dt is half the angle by which the Bloch vector turns.
        self._halves = (controls * np.float32(self._edges[1])).repeat(self._sizes, axis=-1)

    def mean(self, parts: Shares, half_decays: Floats, *, derivatives: bool = True) -> MeanMaps:
        """`half_decays` act before and after each segment. The parameters are the `parts`' in turn."""
        count, steps = len(self._owners), len(self._edges) - 1
        traces = [part.traces(self._edges, count, self._replica) for part, _ in parts]
        coefficients = np.empty((len(parts), 4 if derivatives else 1, steps, 2), np.float32)
        weights, by_log = 1.0 / self._sizes[self._owners], []
        for index, (part, shares) in enumerate(parts):
            # The trace scales as the root of the share, which the parameters move too.
            own = np.sqrt(shares[0]) * traces[index].coefficients[: coefficients.shape[1]]
            own[1:] += own[0] * shares[1 : len(own), None, None] / 2
            coefficients[index] = own
            factors = np.broadcast_to(part.weights(self._edges[-1], count, self._replica), (4, count))
            weights = weights * factors[0]
            by_log.append(factors[1:])
        bounds = np.linspace(0, steps, half_decays.shape[1] + 1).round().astype(np.int64)
        rows = np.vstack([row for trace in traces for row in (trace.second, trace.first)])
        starts = np.cumsum([0, *(1 + len(trace.first) for trace in traces)])
        quaternions, turns = _segments(self._halves, coefficients, rows, starts, bounds)
        return MeanMaps(*_chained(quaternions, turns, half_decays, self._owners, weights, np.vstack(by_log)))


@compiled(nogil=True, fastmath=True, error_model="numpy")
def _segments(
    halves: np.ndarray, coefficients: np.ndarray, rows: np.ndarray, starts: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each realisation's rotation over each segment, and how far each parameter turns the state at its start.

    From each part's place in `starts` on, `rows` holds the `second` and the `first` of its `Traces`.
    For r realisations, shapes (segments, 4, r), with the scalar part first, and (segments, parameters, 3, r).
    The realisations lie side by side in the innermost loops. Those are vectorised only while each writes to
    arrays of its own, and not to views, which makes this five times as fast.
    """
    count, one, two = halves.shape[2], np.float32(1), np.float32(2)
    quaternions = np.zeros((len(bounds) - 1, 4, count), np.float32)
    parts, slopes = len(coefficients), coefficients.shape[1] - 1
    turns, fields = (
        np.zeros((len(bounds) - 1, parts * slopes, 3, count), np.float32),
        np.empty(count, np.float32),
    )
    sx, sy, sz = np.empty(count, np.float32), np.empty(count, np.float32), np.empty(count, np.float32)
    for segment in range(len(bounds) - 1):
        qs, qi = np.ones(count, np.float32), np.zeros(count, np.float32)
        qj, qk = np.zeros(count, np.float32), np.zeros(count, np.float32)
        for step in range(np.uint64(bounds[segment]), np.uint64(bounds[segment + 1])):
            for n in range(count):
                fields[n] = 0
            for part in range(parts):
                a, b = coefficients[part, 0, step, 0], coefficients[part, 0, step, 1]
                first, second = min(starts[part] + 1 + np.int64(step), starts[part + 1] - 1), starts[part]
                for n in range(count):
                    fields[n] += a * rows[first, n] + b * rows[second, n]
            for n in range(count):
                field = fields[n]
                x, y, z = field * halves[step, 0, n], field * halves[step, 1, n], field * halves[step, 2, n]
                square = x * x + y * y + z * z
                tangent = one + square * (np.float32(1 / 3) + square * np.float32(2 / 15))
                x, y, z = tangent * x, tangent * y, tangent * z
                norm = one / np.sqrt(one + square * tangent * tangent)
                s, i, j, k = qs[n], qi[n], qj[n], qk[n]
                qs[n], qi[n] = norm * (s - x * i - y * j - z * k), norm * (i + x * s + y * k - z * j)
                qj[n], qk[n] = norm * (j + y * s + z * i - x * k), norm * (k + z * s + x * j - y * i)
            if not slopes:
                continue
            for n in range(count):
                s, i, j, k = qs[n], qi[n], qj[n], qk[n]
                x, y, z = two * halves[step, 0, n], two * halves[step, 1, n], two * halves[step, 2, n]
                u, v, w = two * (y * k - z * j), two * (z * i - x * k), two * (x * j - y * i)
                sx[n], sy[n] = x + s * u + v * k - w * j, y + s * v + w * i - u * k
                sz[n] = z + s * w + u * j - v * i
            for parameter in range(parts * slopes):
                part, slope = divmod(parameter, slopes)
                a, b = coefficients[part, slope + 1, step, 0], coefficients[part, slope + 1, step, 1]
                if a == 0 and b == 0:
                    continue
                first, second = min(starts[part] + 1 + np.int64(step), starts[part + 1] - 1), starts[part]
                for n in range(count):
                    fields[n] = a * rows[first, n] + b * rows[second, n]
                for axis, seen in enumerate((sx, sy, sz)):
                    for n in range(count):
                        turns[segment, parameter, axis, n] += fields[n] * seen[n]
        for axis, component in enumerate((qs, qi, qj, qk)):
            for n in range(count):
                quaternions[segment, axis, n] = component[n]
    return quaternions, turns


@compiled(nogil=True, fastmath=True, inline="always")
def _multiply(left: Floats, right: Floats, out: Floats) -> None:
    """Of affine maps, shape (3, 4)."""
    for a in range(3):
        for b in range(4):
            out[a, b] = left[a, 0] * right[0, b] + left[a, 1] * right[1, b] + left[a, 2] * right[2, b]
        out[a, 3] += left[a, 3]


@compiled(nogil=True, inline="always")
def _copy(affine: Floats, out: Floats) -> None:
    """Numba takes ten seconds to compile an assignment to a slice."""
    for a in range(3):
        for b in range(4):
            out[a, b] = affine[a, b]


@compiled(nogil=True, fastmath=True)
def _chained(
    quaternions: np.ndarray,
    turns: np.ndarray,
    decays: Floats,
    owners: np.ndarray,
    weights: Floats,
    by_log: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The fields of `MeanMaps`. A change in 𝒢 is taken to act at the start of each segment."""
    frames, segments, parameters = len(decays), len(quaternions), turns.shape[1]
    maps, by_generator = np.zeros((frames, 3, 4)), np.zeros((frames, 3, 4, 3, 4))
    by_parameters = np.zeros((frames, parameters, 3, 4))
    rotations, before = np.zeros((segments, 3, 4)), np.empty((segments, 3, 4))
    state, spare, after = np.empty((3, 4)), np.empty((3, 4)), np.empty((3, 4))
    for n in range(len(owners)):
        frame, weight, decay = owners[n], weights[n], decays[owners[n]]
        _copy(decay[0], before[0])
        for segment in range(segments):
            s, i = np.float64(quaternions[segment, 0, n]), np.float64(quaternions[segment, 1, n])
            j, k = np.float64(quaternions[segment, 2, n]), np.float64(quaternions[segment, 3, n])
            u, g = rotations[segment], 2 / (s * s + i * i + j * j + k * k)
            u[0, 0], u[0, 1], u[0, 2] = 1 - g * (j * j + k * k), g * (i * j - s * k), g * (i * k + s * j)
            u[1, 0], u[1, 1], u[1, 2] = g * (i * j + s * k), 1 - g * (i * i + k * k), g * (j * k - s * i)
            u[2, 0], u[2, 1], u[2, 2] = g * (i * k - s * j), g * (j * k + s * i), 1 - g * (i * i + j * j)
            _multiply(u, before[segment], spare)
            _multiply(decay[segment], spare, state)
            if segment + 1 < segments:
                _multiply(decay[segment + 1], state, before[segment + 1])
        for a in range(3):
            for b in range(4):
                maps[frame, a, b] += weight * state[a, b]
                for parameter in range(parameters):
                    by_parameters[frame, parameter, a, b] += weight * by_log[parameter, n] * state[a, b]
        if not parameters:
            continue
        _copy(decay[-1], spare)
        for segment in range(segments - 1, -1, -1):
            _multiply(spare, rotations[segment], after)
            start, share = before[segment], weight / segments
            for a in range(3):
                for b in range(4):
                    for c in range(3):
                        for d in range(3):
                            by_generator[frame, a, b, c, d] += share * after[a, c] * start[d, b]
                    x = weight * (after[a, 2] * start[1, b] - after[a, 1] * start[2, b])
                    y = weight * (after[a, 0] * start[2, b] - after[a, 2] * start[0, b])
                    z = weight * (after[a, 1] * start[0, b] - after[a, 0] * start[1, b])
                    for parameter in range(parameters):
                        by_parameters[frame, parameter, a, b] += (
                            x * turns[segment, parameter, 0, n]
                            + y * turns[segment, parameter, 1, n]
                            + z * turns[segment, parameter, 2, n]
                        )
                for c in range(3):
                    by_generator[frame, a, 3, c, 3] += share * after[a, c]
            _multiply(after, decay[segment], state)
            _multiply(state, decay[segment - 1], spare)
    return maps, by_generator, by_parameters
