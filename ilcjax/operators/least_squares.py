"""The regularised least-squares solve behind every optimal law."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.arrays import pytree
from ilcjax.matrices import block, mm, mt, one_at_a_time
from ilcjax.operators import fourier_views
from ilcjax.operators.base import Operator, Product
from ilcjax.operators.causal import Causal, gain
from ilcjax.operators.convolution import Convolution
from ilcjax.operators.fourier import Basis, Form, View
from ilcjax.operators.riccati import factorise_weighted

_RICCATI_TAPS = 32
_CHOLESKY_SIZE = 3000
# A whole lifted matrix goes through a model of this order sooner by Cholesky than by recursion.
_DENSE_ORDER = 12
_SUBSTITUTION_BLOCK = 80


@pytree
class LeastSquares(Operator):
    """[a; b] ↦ H⁻¹(Gᵀa + b), with H = Gᵀ·output_weight·G + input_weight.

    a and b are stacked channel-wise. A state-space G is factorised by a Riccati recursion
    (`recursive`), a short trial of any other by Cholesky, and a long one is solved by conjugate
    gradients. Under jit, a factor that is never used is never computed.
    """

    model: Operator
    output_weight: Array
    input_weight: Array
    recursive: Operator | None
    cholesky: Array | None
    factor: Any = 1.0

    @property
    def shape(self) -> tuple[int, int, int]:
        horizon, outputs, inputs = self.model.shape
        return horizon, inputs, outputs + inputs

    @property
    def constant(self) -> bool:
        return self.model.constant and self.output_weight.ndim == self.input_weight.ndim == 2

    def apply(self, signal: Array) -> Array:
        if self._recursion_suits(signal):
            assert self.recursive is not None
            return self.recursive.apply(signal)
        outputs = self.model.shape[1]
        gradient = self.model.apply_transpose(signal[:, :outputs]) + signal[:, outputs:]
        return self.factor * self.solve(gradient)

    def apply_transpose(self, signal: Array) -> Array:
        if self._recursion_suits(signal):
            assert self.recursive is not None
            return self.recursive.apply_transpose(signal)
        solved = self.factor * self.solve(signal)
        return jnp.concatenate([self.model.apply(solved), solved], axis=1)

    def response(self, z: Array) -> Array:
        G = self.model.response(z)
        adjoint = jnp.conj(mt(G))
        H = mm(adjoint, self.output_weight[None], G) + self.input_weight[None]
        unit = jnp.eye(G.shape[-1], dtype=G.dtype)
        return self.factor * one_at_a_time(jnp.linalg.solve, H, block([[adjoint, unit]]))

    @property
    def edge_rank(self) -> int | None:
        rank = self.model.edge_rank
        return 2 * rank if rank is not None and self.constant else None

    def fourier(self, basis: Basis) -> View:
        model = self.model.fourier(basis)
        view = fourier_views.of_least_squares(basis, model, self.output_weight, self.input_weight)
        factor = gain(self.factor * jnp.eye(self.shape[1], dtype=basis.dtype), basis.horizon)
        return factor.fourier(basis).joined(view, Form.after)

    def pruned(self) -> "LeastSquares":
        return replace(self, model=self.model.pruned())

    def weighted(self, rate: Array) -> Operator | None:
        return None if self.recursive is None else self.recursive.weighted(rate)

    def scaled(self, factor: Any) -> "LeastSquares":
        recursive = None if self.recursive is None else self.recursive.scaled(factor)
        return replace(self, recursive=recursive, factor=factor * self.factor)

    def _recursion_suits(self, signal: Array) -> bool:
        whole_matrix = signal.ndim == 3 and signal.shape[-1] >= len(signal)
        return self.recursive is not None and not (whole_matrix and self.cholesky is not None)

    def solve(self, signal: Array) -> Array:
        if self.cholesky is not None:
            flat = signal.reshape(len(self.cholesky), -1)
            halfway = _substitute(self.cholesky, flat, transposed=False)
            return _substitute(self.cholesky, halfway, transposed=True).reshape(signal.shape)
        hessian = _hessian(self.model, self.output_weight, self.input_weight)
        precision = jnp.finfo(signal.dtype).eps
        solved = jax.scipy.sparse.linalg.cg(hessian.apply, signal, tol=100 * precision)[0]
        residual = jnp.linalg.norm((hessian.apply(solved) - signal).ravel())
        converged = residual <= precision**0.5 * jnp.linalg.norm(signal.ravel())
        return jnp.where(converged, solved, jnp.nan)


def least_squares(model: Operator, output_weight: Array, input_weight: Array) -> LeastSquares:
    """Factorise once. Each weight is a matrix, or one matrix per time step."""
    horizon, _, inputs = model.shape
    system = model if isinstance(model, Causal) else None
    if isinstance(model, Convolution) and model.causal and len(model.taps) <= _RICCATI_TAPS:
        system = model.shift_register()
    recursive = cholesky = None
    if system is not None:
        system = system.pruned()
        factor = factorise_weighted(system, output_weight, input_weight)
        # Both halves run under the optimal feedback, so neither grows with an unstable model.
        C = block([[system.C], [jnp.zeros((inputs, system.order), system.dtype)]])
        D = block([[system.D], [jnp.eye(inputs, dtype=system.dtype)]])
        forward = factor.u_inverse(system) @ gain(factor.pivot_inverse, horizon)
        recursive = forward @ factor.closed_loop(system, C, D).T
    if horizon * inputs <= _CHOLESKY_SIZE and (system is None or system.order >= _DENSE_ORDER):
        H = _hessian(model, output_weight, input_weight).dense()
        cholesky = one_at_a_time(partial(jax.lax.linalg.cholesky, symmetrize_input=False), H.T)
    return LeastSquares(model, output_weight, input_weight, recursive, cholesky)


def _hessian(model: Operator, output_weight: Array, input_weight: Array) -> Operator:
    horizon = model.shape[0]
    return Product(model.T, gain(output_weight, horizon) @ model) + gain(input_weight, horizon)


def _substitute(lower: Array, right: Array, transposed: bool) -> Array:
    """A triangular solve. For many columns it goes by blocks, as BLAS multiplies twice as fast."""
    size, columns = right.shape
    count = 1 if columns < size else min(-(-size // _SUBSTITUTION_BLOCK), 6)
    ends = [size * index // count for index in range(count + 1)]
    matrix, spans = lower.T if transposed else lower, list(itertools.pairwise(ends))
    solved = right[:0]
    for start, stop in reversed(spans) if transposed else spans:
        known = matrix[start:stop, stop:] if transposed else matrix[start:stop, :start]
        rest = right[start:stop] - mm(known, solved) if len(solved) else right[start:stop]
        solve = partial(jax.scipy.linalg.solve_triangular, lower=not transposed)
        part = one_at_a_time(solve, matrix[start:stop, start:stop], rest)
        solved = jnp.concatenate([part, solved] if transposed else [solved, part])
    return solved
