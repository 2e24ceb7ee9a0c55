"""Model error and lost links."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import Matrix, dense, is_symmetric, kron, spectral_norm
from graphlqr.systems.system import Factors, System


def gaussian(system: System, epsilon: float, rng: np.random.Generator) -> System:
    """A system at distance exactly ``epsilon``: each matrix moves by Gaussian noise of that norm.

    Symmetric matrices stay symmetric. ``S``, and any sparse matrix, changes on its non-zero
    entries only, so no link appears. ``Abar`` and ``Bbar`` move only if the system has them.
    """
    if system.circuit is not None:
        raise GraphlqrError(
            "perturbation=gaussian needs explicit A and B; use system.step=exact for this grid"
        )

    def moved(matrix: Matrix, keep_pattern: bool = False) -> Matrix:
        if keep_pattern or sp.issparse(matrix):
            noise = sp.csr_array(matrix, copy=True)
            noise.eliminate_zeros()
            noise.data = rng.standard_normal(noise.nnz)
            noise = noise if sp.issparse(matrix) else noise.toarray()
        else:
            noise = rng.standard_normal(matrix.shape)
        if is_symmetric(matrix):
            noise = noise + noise.T
        return matrix + noise * (epsilon / (spectral_norm(noise) or 1.0))

    def moved_block(block: np.ndarray) -> np.ndarray:
        noise = rng.standard_normal(block.shape)
        return np.asarray(block + noise * (epsilon / np.linalg.norm(noise, np.inf)))

    S, old = moved(system.S, keep_pattern=True), system.factors
    system = replace(system, continuous=None)
    if old is None:
        return replace(system, S=S, A=moved(system.A), B=moved(system.B), polynomials=None)
    new = Factors(moved(old.A), moved_block(old.Abar), moved(old.B), moved_block(old.Bbar))
    A, B = kron(new.A, new.Abar.T), kron(new.B, new.Bbar.T)
    return replace(system, S=S, A=A, B=B, factors=new, polynomials=None)


def without_links(system: System, probability: float, rng: np.random.Generator) -> System:
    """Each link fails for good, in both directions, with this probability. The plant is as ever."""
    pairs = sp.coo_array(sp.triu(system.links + system.links.T))
    failed = rng.random(pairs.nnz) < probability
    lost = sp.csr_array(
        (np.ones(failed.sum()), (pairs.row[failed], pairs.col[failed])), shape=pairs.shape
    )
    S = sp.csr_array(system.S)
    S = S - S.multiply(lost + lost.T)
    S.eliminate_zeros()
    return replace(system, S=S if sp.issparse(system.S) else dense(S), polynomials=None)
