"""Model error and lost links."""

import warnings
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError, GraphlqrWarning
from graphlqr.numerics.linalg import Matrix, dense, is_symmetric, kron, spectral_norm
from graphlqr.systems.features import Feature, require_support
from graphlqr.systems.marginal import marginal_modes
from graphlqr.systems.sampled import sampled
from graphlqr.systems.standard import Axis, well_scaled
from graphlqr.systems.system import Factors, System


def gaussian(system: System, epsilon: float, rng: np.random.Generator) -> System:
    """A system at distance exactly ``epsilon``: each matrix moves by Gaussian noise of that norm.

    Symmetric matrices stay symmetric. ``S``, and any sparse matrix, changes on its non-zero
    entries only, so no link appears. ``Abar`` and ``Bbar`` move only if the system has them.
    """
    require_support("perturbation=gaussian", system, set(Feature) - {Feature.EQUATIONS})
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


def relative(system: System, share: float, rng: np.random.Generator) -> System:
    """Each entry of ``A`` and ``B`` times its own factor, uniform within ``1 ± share``.

    A system with ``continuous`` matrices has those moved, and is sampled again. Conserved sums
    stay conserved. A draw gives the same plant in any units, dense or sparse.
    """
    refused = {Feature.FACTORISED, Feature.OWN_DYNAMICS, Feature.EQUATIONS}
    require_support("perturbation=relative", system, set(Feature) - refused)
    if system.period is not None and system.continuous is None:
        warnings.warn(
            "this system has a period but no continuous-time matrices, so perturbation=relative "
            "moves the sampled entries: a far larger error, where those are near 1",
            GraphlqrWarning,
            stacklevel=2,
        )
    x, u, _ = well_scaled(system).frame
    sums = marginal_modes(system).conserved[np.argsort(x.order)]
    sums = np.where(np.abs(sums) > 1e-12, sums, 0) / x.sizes[:, None]

    def moved(matrix: Matrix, columns: Axis) -> Matrix:
        entries = sp.csc_array(matrix, dtype=float, copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        rows, starts = entries.indices, entries.indptr
        # Drawn in the standard order, so that the user's own does not matter.
        ranks = np.argsort(x.order)[rows], np.repeat(np.argsort(columns.order), np.diff(starts))
        errors = np.empty(entries.nnz)
        errors[np.lexsort(ranks)] = rng.uniform(-1, 1, entries.nnz)
        for column in map(slice, starts[:-1], starts[1:]) if sums.size else ():
            flows = sums[rows[column]] * entries.data[column, None]
            errors[column] = _balanced(errors[column], flows)
        entries.data *= 1 + share * errors
        return sp.csr_array(entries) if sp.issparse(matrix) else entries.toarray(order="C")

    A, B = system.continuous or (system.A, system.B)
    changed = replace(system, A=moved(A, x), B=moved(B, u), factors=None, polynomials=None)
    if system.continuous is None:
        return changed
    if system.period is None:
        raise GraphlqrError("perturbation=relative needs a period to sample continuous matrices")
    # The disturbance is that of a whole step already.
    again = sampled(replace(changed, disturbance=None), system.period)
    return replace(again, disturbance=system.disturbance)


def _balanced(errors: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """Errors within ±1 that cancel in each sum, to which entry ``i`` adds ``flows[i]``."""
    if not (involved := flows.any(axis=1)).any():
        return errors
    own, flows = errors[involved], flows[involved]
    own = own - flows @ np.linalg.lstsq(flows, own, rcond=1e-12)[0]
    errors = errors.copy()
    errors[involved] = own / max(1.0, np.abs(own).max())
    return errors


def without_links(system: System, probability: float, rng: np.random.Generator) -> System:
    """Each link fails for good, in both directions, with this probability. The plant is as ever."""
    pairs = sp.coo_array(sp.triu(system.links + system.links.T))
    failed = rng.random(pairs.nnz) < probability
    lost = sp.csr_array(
        (np.ones(failed.sum()), (pairs.row[failed], pairs.col[failed])), shape=pairs.shape
    )
    return without_these_links(system, lost + lost.T)


def without_these_links(system: System, lost: sp.csr_array) -> System:
    """``lost`` has a 1 for each entry of ``S`` that becomes zero."""
    S = sp.csr_array(system.S)
    S = S - S.multiply(lost)
    S.eliminate_zeros()
    return replace(system, S=S if sp.issparse(system.S) else dense(S), polynomials=None)
