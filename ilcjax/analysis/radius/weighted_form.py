"""The first pass at the norm and radius of a time-invariant non-causal map, at a cost linear in N.

A lead, a zero-phase filter or a transpose makes a map non-causal. Its lifted matrix is then not
triangular, and its eigenvalues are not on the diagonal. Both numbers come instead from its Fourier
form (`operators/fourier.py`), in these steps:

1. Choose a weight for the samples that moves no eigenvalue, but lowers the norm (`weighting.py`).
2. Build the form, plain and weighted, and estimate its error against the map itself.
3. Find the norm of each (`norm/fourier.py`). The plain one is ‖M‖₂. The weighted one bounds the
   spectral radius, and proves convergence if it is below 1.
4. Search for the outermost eigenvalue (`krylov.py`). One outside the unit circle proves divergence.

Every proof allows for the form's error. `weighted` and `explore` are the compiled parts of the
second pass (`localisation.py`).
"""

from collections.abc import Callable
from types import ModuleType
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis.norm.fourier import CheckedForm, checked_form, norm_of
from ilcjax.analysis.radius import krylov, weighting
from ilcjax.analysis.results import Norm, Radius, Real, proof_where
from ilcjax.analysis.tolerances import MARGINAL, tolerances
from ilcjax.operators import Operator
from ilcjax.operators.fourier import Basis, as_complex, bin_matrices

# When to search for an eigenvalue: "for-verdict" is only if the bound has not proven convergence.
Search = Literal["always", "for-verdict", "never"]
# `explore` for one map: (rate, focus, reach) to (eigenvalue, error, vector sizes).
Explore = Callable[[float, complex, float], tuple[np.ndarray, np.ndarray, np.ndarray]]


class Weighted(NamedTuple):
    """A weighted map's Fourier form in complex numbers, for NumPy.

    Attributes:
        blocks: The transfer matrix at each frequency, of shape (bins, channels, channels).
        left: The left factor of the low-rank part, of shape (rank, channels, bins).
        right: The right factor, likewise.
        error: An estimate of the form's error.
        lowest: The least useful rate.
        highest: The greatest.
    """

    blocks: Array
    left: Array
    right: Array
    error: Array
    lowest: Array
    highest: Array


def norm_and_radius(
    M: Operator,
    with_norm: bool | Array,
    with_bound: bool,
    search: Search,
    given: Array | None = None,
) -> tuple[Norm, Radius]:
    """The norm, the weighted norm and the outermost eigenvalue of one map.

    Without `with_norm` the norm is only compared with 1. The same holds for the weighted norm
    without `with_bound`. A `given` rate other than NaN is taken for the best one, as far as it is
    usable, and no eigenvalue is then sought for a verdict.
    """
    M, basis = M.pruned(), Basis(M.shape[0], M.dtype)
    view = M.fourier(basis)
    rate, is_given = weighting.best_rate(view, basis), given is not None and ~jnp.isnan(given)
    if given is not None:
        rate = jnp.where(is_given, jnp.clip(given, *weighting.usable_rates(view, basis)), rate)

    def measure(
        before: tuple[CheckedForm, Array], task: tuple[Array, Array]
    ) -> tuple[tuple[CheckedForm, Array], Norm]:
        (rate, with_value), (_, bound) = task, before
        form = checked_form(M, view, basis, rate)
        # Once the plain norm has proven convergence, the weighted one is needed only as a value.
        proven = (bound < 1) & ~with_value
        unknown = Norm.from_test(jnp.full_like(bound, jnp.nan))
        norm = jax.lax.cond(proven, lambda: unknown, lambda: norm_of(form, with_value))
        return (form, jnp.fmin(bound, norm.upper)), norm

    # One loop serves both weights, so that its code is compiled once.
    shapes = jax.eval_shape(lambda: checked_form(M, view, basis, rate))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    tasks = (jnp.stack([jnp.zeros_like(rate), rate]), jnp.array([with_norm, with_bound]))
    (last, bound), norms = jax.lax.scan(measure, (blank, jnp.nan * rate), tasks)

    def find_eigenvalue() -> tuple[Array, Array, Array]:
        accuracy = tolerances(M.dtype).eigenvalue
        modulus, error, is_outermost = krylov.outermost(last.form, last.error, accuracy)
        return last.scale * modulus, last.scale * error, is_outermost

    def skip() -> tuple[Array, Array, Array]:
        return jnp.nan * rate, jnp.nan * rate, jnp.array(False)

    if search == "for-verdict":
        eigenvalue, error, outermost = jax.lax.cond((bound < 1) | is_given, skip, find_eigenvalue)
    elif search == "always":
        eigenvalue, error, outermost = find_eigenvalue()
    else:
        eigenvalue, error, outermost = skip()
    value = reported_radius(eigenvalue, error, outermost, jnp)
    status = proof_where(bound < 1, eigenvalue - error > 1)
    plain_norm = Norm(*(field[0] for field in norms))
    return plain_norm, Radius(value, bound, status, eigenvalue, error, rate)


def reported_radius(modulus: Real, error: Real, is_outermost: Real, xp: ModuleType) -> Array:
    """The radius that follows from an eigenvalue, or NaN.

    One that is within its error of the unit circle counts as on it, if that error is tiny.
    """
    on_circle = xp.where(error < MARGINAL, 1, np.nan)
    value = xp.where(xp.abs(modulus - 1) <= error, on_circle, modulus)
    return xp.where(is_outermost, value, np.nan)


def weighted(M: Operator, rate: Array) -> Weighted:
    """The form of M with sample n weighted by exp(rate·n)."""
    M, basis = M.pruned(), Basis(M.shape[0], M.dtype)
    view = M.fourier(basis)
    form, scale, form_error = checked_form(M, view, basis, rate)
    parts = (
        scale * bin_matrices(form.diagonal),
        scale * as_complex(form.left),
        as_complex(form.right),
    )
    return Weighted(*parts, scale * form_error, *weighting.usable_rates(view, basis))


def explore(M: Operator, rate: Array, focus: Array, reach: Array) -> tuple[Array, Array, Array]:
    """The outermost eigenvalue near a point, its error, and where its two eigenvectors lie.

    The last is the squared size of the right and the left eigenvector at each sample, of shape
    (2, N). A better rate follows from it.
    """
    M, basis = M.pruned(), Basis(M.shape[0], M.dtype)
    form, scale, form_error = checked_form(M, M.fourier(basis), basis, rate)
    accuracy = tolerances(M.dtype).eigenvalue
    value, error, vectors = krylov.near(form, focus / scale, reach / scale, form_error, accuracy)
    signals = jax.vmap(jax.vmap(basis.signal))(jnp.stack([vectors.real, vectors.imag]))
    return scale * value, scale * error, (signals**2).sum((0, 3))
