"""Timed Ramsey shots of a pair, while its slow noise runs on."""

import math

import numpy as np
from scipy.linalg import expm

from ccqns_lab.core.arrays import Floats
from ccqns_sim.device import Device
from ccqns_sim.engines.ensemble import Ensemble
from ccqns_sim.noise.running import precession
from ccqns_sim.operators import LOWERING, PAULIS, commutator, dissipator
from ccqns_sim.pair.device import PairDevice
from ccqns_sim.pair.stepper import PRODUCTS


def timed_chances(
    pair: PairDevice,
    ensemble: Ensemble,
    rng: np.random.Generator,
    edges: Floats,
    times: Floats,
    wait: float,
    period: float,
) -> Floats:
    """The probabilities of each shot's four readings.

    Noise that is faster than the shots is drawn anew for each. Where it is shared, its delay is left out.

    Args:
        edges: The prepared states and those that read as 0, as rows (1, x, y, z): shape (2, shots, 2, 4).
    """

    def angles(device: Device, name: object, delay: float = 0.0) -> tuple[Floats, float]:
        slow, coherence = precession(device, ensemble.entropy("drift", name), times - delay, wait, period)
        return slow, math.sqrt(abs(2 * math.log(max(coherence, 1e-300))))

    turns = np.zeros((2, len(times)))
    for qubit, own in enumerate((pair.qubit0, pair.qubit1)):
        slow, spread = angles(own, qubit)
        turns[qubit] = rng.normal(slow, spread)
    for index, each in enumerate(pair.shared):
        alone = Device(noise=(each.noise,))
        slow, spread = angles(alone, ("shared", index))
        late, fast = (
            angles(alone, ("shared", index), each.delay_ns * 1e-9)[0],
            rng.normal(0, spread, len(times)),
        )
        turns += [slow + fast, each.weight * (late + fast)]

    # Turns about z commute with ZZ and with T1, so they can all come first.
    states, zeros = edges[0].copy(), edges[1]
    across = (states[..., 1] + 1j * states[..., 2]) * np.exp(1j * turns.T)
    states[..., 1], states[..., 2] = across.real, across.imag
    states[..., 1:] *= np.array([[1 - 2 * qubit.preparation_error] for qubit in pair.qubits])
    lowerings = np.kron(LOWERING, np.eye(2)), np.kron(np.eye(2), LOWERING)
    generator = commutator(pair.zz / 4 * np.kron(PAULIS[3], PAULIS[3]))
    generator += sum(
        own.relaxation_rate * dissipator(lowering)
        for own, lowering in zip(pair.qubits, lowerings, strict=True)
    )
    basis = PRODUCTS.reshape(16, 16) / 2
    waited = (basis.conj() @ expm(generator * wait) @ basis.T).real
    final = ((states[:, 0, :, None] * states[:, 1, None]).reshape(-1, 16) @ waited.T).reshape(-1, 4, 4)
    projectors = zeros[:, :, None] * [[1, 1, 1, 1], [1, -1, -1, -1]] / 2
    return pair.as_read((projectors[:, 0] @ final @ projectors[:, 1].swapaxes(1, 2)).reshape(-1, 4))
