"""A system's matrices as torch modules."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor, nn

from graphlqr.numerics.linalg import Matrix
from graphlqr.thresholds import DENSE_OPERATOR_LIMIT


class Operator(nn.Module):
    """Multiplies by a fixed matrix: dense, sparse or implicit. It is not among the weights.

    Args:
        matrix: (rows, columns): a NumPy array, a SciPy sparse matrix or a ``LinearOperator``.
    """

    matrix: Tensor

    def __init__(self, matrix: Matrix) -> None:
        super().__init__()
        self.source = matrix
        self.implicit = matrix if isinstance(matrix, LinearOperator) else None
        self.is_dense = self.implicit is None and not sp.issparse(matrix)
        if self.implicit is None:
            self.register_buffer("matrix", _tensor(matrix), persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Operator":
        """Back in float64 it is the exact matrix again, which is the one that proofs read."""
        was_rounded = self.implicit is None and self.matrix.dtype != torch.float64
        super()._apply(fn, recurse)
        if was_rounded and self.matrix.dtype == torch.float64:
            self.matrix = _tensor(self.source).to(self.matrix.device)
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "Operator":
        """torch can clone a sparse tensor, but not deep-copy it."""
        if self.implicit is None and not self.is_dense:
            memo[id(self.matrix)] = self.matrix.clone()
        twin = memo[id(self)] = type(self).__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def forward(self, x: Tensor) -> Tensor:
        """(..., columns) → (..., rows)."""
        if self.is_dense:
            return nn.functional.linear(x, self.matrix)
        columns = x.reshape(-1, x.shape[-1]).T.contiguous()
        if self.implicit is None:
            product = self.matrix @ columns
        else:
            product = _Implicit.apply(columns, self.implicit)
        return product.T.reshape(*x.shape[:-1], -1)


def small_dense_operator(matrix: sp.sparray) -> Operator:
    """A sparse matrix as an operator, stored dense where that is the faster."""
    rows, columns = matrix.shape
    return Operator(matrix.toarray() if rows * columns <= DENSE_OPERATOR_LIMIT else matrix)


def matrix_of(support: Callable[[Tensor], Tensor], nodes: int) -> Matrix:
    """An operator's exact matrix. A law that has no operator uses no links."""
    return support.source if isinstance(support, Operator) else sp.csr_array((nodes, nodes))


def shifts(support: Callable[[Tensor], Tensor], x: Tensor, taps: int) -> Tensor:
    """``[X, SX, S²X, ...]`` side by side: (batch, N, F) → (batch, N, taps·F)."""
    if taps == 1:
        return x
    shifted = [x.mT]
    for _ in range(taps - 1):
        shifted.append(support(shifted[-1]))
    return torch.cat(shifted, dim=-2).mT


def write_out_sparse_products(module: nn.Module) -> None:
    """Change its sparse operators in place, for ONNX and for tracing, which know none."""
    for parent in list(module.modules()):
        for name, child in parent.named_children():
            if isinstance(child, Operator) and sp.issparse(child.source):
                setattr(parent, name, _ByEntries(child.source))


class _ByEntries(nn.Module):
    """A sparse product as a gather and a scatter."""

    rows: Tensor
    columns: Tensor
    values: Tensor

    def __init__(self, matrix: sp.sparray) -> None:
        super().__init__()
        entries = sp.coo_array(matrix)
        self.height = entries.shape[0]
        self.register_buffer("rows", torch.tensor(entries.row, dtype=torch.int64))
        self.register_buffer("columns", torch.tensor(entries.col, dtype=torch.int64))
        self.register_buffer("values", torch.tensor(entries.data))

    def forward(self, x: Tensor) -> Tensor:
        terms = x.index_select(-1, self.columns) * self.values
        empty = x.new_zeros(*x.shape[:-1], self.height)
        return empty.scatter_add(-1, self.rows.expand_as(terms), terms)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, columns: Tensor, operator: LinearOperator) -> Tensor:
        ctx.operator = operator
        return torch.from_numpy(operator @ columns.numpy(force=True)).to(columns)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return torch.from_numpy(ctx.operator.T @ gradient.numpy(force=True)).to(gradient), None


def _tensor(matrix: Matrix) -> Tensor:
    if not sp.issparse(matrix):
        return torch.tensor(np.asarray(matrix, float))
    csr = sp.csr_array(matrix, dtype=float)
    csr.sum_duplicates()
    starts, columns, values = map(torch.from_numpy, (csr.indptr, csr.indices, csr.data))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support is in beta|invariant)")
        return torch.sparse_csr_tensor(starts, columns, values, csr.shape, check_invariants=False)
