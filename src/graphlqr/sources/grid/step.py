"""One time step of ``M θ̈ + D θ̇ + L θ = power``: exact and dense, or fourth-order and sparse."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from graphlqr.numerics.circuit import Circuit
from graphlqr.numerics.sampling import zero_order_hold
from graphlqr.sources.grid.buses import BusNetwork

# The Padé (2, 2) approximant of exp(z) is 1 + 2 Re[RESIDUE / (z − POLE)].
_POLE = 3 + 3**0.5 * 1j
_RESIDUE = 12 * _POLE / (_POLE - _POLE.conjugate())


@dataclass(frozen=True, eq=False)
class Swing:
    """Node ``i`` has the state ``(θ_i / angle_unit, θ̇_i)`` and input ``power_i / power_unit_i``."""

    network: BusNetwork
    mass: np.ndarray
    damping: np.ndarray
    angle_unit: float
    power_unit: np.ndarray


def unsampled(swing: Swing) -> tuple[np.ndarray, np.ndarray]:
    """``A`` and ``B`` in continuous time."""
    size = len(swing.mass)
    A, B = np.zeros((2 * size, 2 * size)), np.zeros((2 * size, size))
    A[::2, 1::2] = np.eye(size) / swing.angle_unit
    A[1::2, ::2] = -swing.network.power(np.eye(size)) * swing.angle_unit / swing.mass[:, None]
    A[1::2, 1::2] = np.diag(-swing.damping / swing.mass)
    B[1::2] = np.diag(swing.power_unit / swing.mass)
    return A, B


def exact_step(swing: Swing, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """``A`` and ``B`` under a zero-order hold."""
    return zero_order_hold(*unsampled(swing), dt)


def sparse_step(swing: Swing, dt: float) -> Circuit:
    """The two-stage Gauss step, from ``[x; u]`` to ``x⁺``. It is A-stable.

    For ``ẋ = A x + B u`` and ``s = POLE / dt`` it is ``x⁺ = x + Re[k (s − A)⁻¹ (x + B u / s)]``
    with ``k = −2 RESIDUE / dt``. That resolvent is the network at the complex frequency ``s``,
    where a machine is a source ``f`` behind the admittance ``m = M s² + D s``:

        f = (M s + D) θ + M θ̇ + power / s
        (Y + E (g m / (m + g)) Eᵀ) v = E g f / (m + g)
        y = (f + g Eᵀ v) / (m + g),   θ⁺ = θ + Re[k y],   θ̇⁺ = θ̇ + Re[k (s y − θ)]
    """
    network, size, unit = swing.network, len(swing.mass), swing.angle_unit
    s, k = _POLE / dt, -2 * _RESIDUE / dt
    g, m = network.susceptance, swing.mass * s**2 + swing.damping * s
    diagonal = sp.diags_array

    def each(block: list[list[complex]]) -> sp.csr_array:
        return sp.csr_array(sp.kron(sp.eye_array(size), np.array(block), format="csr"))

    from_state = diagonal((swing.mass * s + swing.damping) * unit) @ each([[1, 0]])
    from_state = from_state + diagonal(swing.mass) @ each([[0, 1]])
    alone = diagonal(1 / (m + g)) @ sp.hstack([from_state, diagonal(swing.power_unit / s)])
    to_state = each([[k / unit], [k * s]])
    # These terms are large and nearly cancel. Summing them here keeps that out of float32.
    own = sp.hstack([each([[1, 0], [-k * unit, 1]]), sp.csr_array((2 * size, size))])
    direct = (own + to_state @ alone).real

    factors = network.factorised(g * m / (m + g))
    incidence, identity = network.incidence, sp.eye_array(network.buses.shape[0])
    pivots = factors.U.diagonal()
    # With L U = L d Ũ, the forward wires are w = (L d)⁻¹ b. They are angles like v, so every
    # wire has the size of a state, whatever the strength of the lines.
    inverse = diagonal(1 / pivots)
    inject = sp.csr_array(incidence @ diagonal(g) @ alone)[np.argsort(factors.perm_r)]
    forward = -inverse @ sp.tril(factors.L, -1) @ diagonal(pivots)
    backward = sp.csr_array(-inverse @ sp.triu(factors.U, 1))
    read = sp.csr_array(to_state @ diagonal(g / (m + g)) @ incidence.T)
    # Back substitution starts at the last bus, so its wires are in reverse order.
    flip = sp.csr_array(identity)[::-1]
    read = read[:, np.argsort(factors.perm_c)] @ flip
    weights = sp.block_array(
        [
            [sp.csr_array((3 * size, 3 * size)), None, None, None],
            [_real(inverse @ inject)[:, ::2], _real(forward), None, None],
            [None, _real(flip), _real(flip @ backward @ flip), None],
            [direct, None, _real(read)[::2], sp.csr_array((2 * size, 2 * size))],
        ],
        format="csr",
    )
    return Circuit(sp.csr_array(weights), 3 * size, 2 * size, _flow(swing, dt)).simplified()


def _flow(swing: Swing, dt: float) -> sp.csr_array:
    """``M θ̈ = power − D θ̇ − g (θ − Eᵀ v)`` and ``(Y + E g Eᵀ) v = E g θ``, for bus angles ``v``."""
    network, diagonal = swing.network, sp.diags_array
    states = sp.eye_array(2 * len(swing.mass), format="csr")
    angle, speed = states[::2], states[1::2]
    pull = diagonal(network.susceptance) @ network.incidence.T
    force = dt * speed.T @ diagonal(1 / swing.mass)
    braking = diagonal(network.susceptance * swing.angle_unit) @ angle
    braking = braking + diagonal(swing.damping) @ speed
    own = dt / swing.angle_unit * angle.T @ speed - force @ braking
    blocks = [
        [own, force @ diagonal(swing.power_unit), force @ pull],
        [-swing.angle_unit * pull.T @ angle, None, network.buses + network.incidence @ pull],
    ]
    return sp.csr_array(sp.block_array(blocks, format="csr"))


def _real(matrix: sp.sparray) -> sp.csr_array:
    """A complex map as a real one, with each real part followed by its imaginary part."""
    matrix = sp.csr_array(matrix, dtype=complex)
    turn = np.array([[0.0, -1.0], [1.0, 0.0]])
    return sp.csr_array(sp.kron(matrix.real, np.eye(2), "csr") + sp.kron(matrix.imag, turn, "csr"))
