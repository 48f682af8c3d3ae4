"""All 18 settings of each sequence, without circuits."""

from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError, require_whole
from ccqns_lab.core.measurements import ALL_SETTINGS, REFERENCE, Count, Expectation, Measurements
from ccqns_lab.core.scalars import takes_numbers
from ccqns_lab.io.arguments import as_sequences
from ccqns_sim.device import Device
from ccqns_sim.engines.ensemble import Ensemble, Job, read_settings
from ccqns_sim.engines.estimate import STATES, MapEstimate, shot_noise
from ccqns_sim.pair.device import PairDevice
from ccqns_sim.pair.tomography import simulate_pair
from ccqns_sim.readout import outcomes, warn_if_coarse
from ccqns_sim.timeline import Timeline

# The time grid leaves errors of about this size, however many traces there are.
_GRID_STDERR = 1e-4


@takes_numbers("shots", "traces", "seed")
def simulate(
    sequences: Iterable[PulseSequence],
    device: Device | PairDevice,
    *,
    shots: int,
    engine: str = "auto",
    traces: int | None = None,
    seed: int | None = None,
    reference: bool = False,
    client: Any = None,
) -> Measurements:
    """Measure each sequence in all 18 settings on a simulated qubit.

    The equation dρ/dt = −i[H(t), ρ] + D[σ₋]ρ/T1, with the H of `Device`, is integrated and averaged over the
    noise. A setting's count of ones is binomial, with the probability (1 − ⟨σ⟩)/2 before readout errors.

    Args:
        sequences: The trains, each with its own name. A drifting device measures them in this order.
        device: The qubit and its noise. A `PairDevice` gives the joint counts of the 36 settings of `cross`.
        shots: For each setting. 0 gives expectation values, with the simulator's own standard error.
        engine: `fast`, `dynamics`, or `auto` for the fastest that can run the device.
        traces: Noise traces for each sequence. By default `fast` keeps its error at a third of the shot
            noise. Markov noise needs none.
        seed: With a seed, a sequence's rows do not depend on the workers, nor without drift on the other
            sequences.
        reference: Also give the `reference` rows, which calibrate preparation and readout.
        client: A Dask client. By default the work runs on threads.

    Returns:
        A row for each sequence, preparation (±x, ±y, ±z) and measured axis (x, y, z), in that order.
        A train of `auto` gets only the settings that it is meant for.

    Warns:
        DoubtfulResult: If the Monte Carlo error exceeds the shot noise.

    Examples:
        White noise of level S leaves the coherence exp(−2ST), which here is 1/e:

        >>> device = Device(noise=[{"kind": "white", "level_per_s": 5e4}])
        >>> row = simulate([PulseSequence("free", 10e-6)], device, shots=0).rows[0]
        >>> row.prepare, row.measure, round(row.expectation, 3)
        ('x+', 'x', 0.368)
    """
    sequences = as_sequences(sequences, pairs=isinstance(device, PairDevice))
    require_whole("shots", shots, 0)
    caps.require_at_most("shots", shots, caps.SHOTS)
    names = [sequence.name for sequence in sequences]
    if clashes := sorted({name for name in names if name == REFERENCE or names.count(name) > 1}):
        raise InputError(f"Sequence names must differ from each other and from {REFERENCE!r}: {clashes}.")
    ensemble = Ensemble(engine=engine, traces=traces, seed=seed, client=client)
    if isinstance(device, PairDevice):
        return simulate_pair(sequences, device, ensemble, shots=shots, reference=reference)
    clocks = {
        name: (index + 0.5) * len(ALL_SETTINGS) * shots for index, name in enumerate([*names, REFERENCE])
    }
    devices = {
        name: ensemble.drifted(device, clock)
        for name, clock in clocks.items()
        if reference or name != REFERENCE
    }
    jobs = [Job(devices[sequence.name], Timeline.of(sequence), shots) for sequence in sequences]
    maps = ensemble.estimate(jobs)
    estimates = dict(zip(names, maps, strict=True))
    if reference:
        estimates[REFERENCE] = MapEstimate.exact(np.eye(4))
    rows: list[Count | Expectation] = []
    ratios, kept = {}, {sequence.name: read_settings(sequence) for sequence in sequences}
    for name, estimate in estimates.items():
        values, errors = (array.ravel() for array in outcomes(devices[name], estimate, STATES, STATES[::2]))
        read = kept.get(name, np.ones(len(ALL_SETTINGS), dtype=bool))
        if shots:
            ones = np.random.default_rng(ensemble.entropy(name, shots)).binomial(shots, (1 - values) / 2)
            rows += [
                Count(name, *at, shots, int(n))
                for at, n in compress(zip(ALL_SETTINGS, ones, strict=True), read)
            ]
            ratios[name] = float((errors / shot_noise(values, shots))[read].max())
        else:
            errors = np.hypot(errors, _GRID_STDERR if estimate.traces else 0.0)
            cells = zip(ALL_SETTINGS, values.tolist(), errors.tolist(), strict=True)
            rows += [Expectation(name, *at, value, error) for at, value, error in compress(cells, read)]
    warn_if_coarse(ratios)
    return Measurements(rows)
