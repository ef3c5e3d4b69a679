"""The figures of a constant map that looks ahead, at a cost linear in the horizon.

Each comes from the map's Fourier form, which is first checked against the map itself.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis import fourier_norm, fourier_radius, weighting
from ilcjax.analysis.tolerances import SMALL_NORM, tolerances
from ilcjax.core.twins import twin
from ilcjax.operators import Operator
from ilcjax.operators.fourier import Basis, Form, View, as_complex, bin_matrices, combined, inner
from ilcjax.operators.uncertainty import white_noise

Search = Literal["always", "for-verdict", "never"]

# One random probe may see too little of the form's error, so each figure allows for this much more.
_SAFETY = 10


class NormAndRadius(NamedTuple):
    """Whatever could not be confirmed is NaN.

    Attributes:
        norm: ‖M‖₂, or where its value was not asked for, a number on the same side of 1.
        bound: An upper bound on the spectral radius, likewise as sharp as was asked.
        eigenvalue, error: The modulus of an eigenvalue, and a bound on its error.
        outermost: Whether the search saw no eigenvalue further out.
        rate: The weights were exp(rate·n).
    """

    norm: Array
    bound: Array
    eigenvalue: Array
    error: Array
    outermost: Array
    rate: Array


class Weighted(NamedTuple):
    """A weighted map's form in complex numbers, with its error, and the rates that are of use."""

    blocks: Array
    left: Array
    right: Array
    noise: Array
    lowest: Array
    highest: Array


class _Checked(NamedTuple):
    """The weighted map is `scale` times the form, to within about `scale` times `noise`."""

    form: Form
    scale: Array
    noise: Array


def norm(M: Operator, sharp: bool = True) -> Array:
    """‖M‖₂, or unless `sharp`, a number on the same side of 1. NaN if it cannot be confirmed."""
    M, basis = M.pruned(), Basis(M.shape[0], M.dtype)
    return _norm(_checked(M, M.fourier(basis), basis, None), sharp)[0]


def norm_and_radius(
    M: Operator, sharp_norm: bool, sharp_bound: bool, search: Search
) -> NormAndRadius:
    """The norm, the weighted norm and the outermost eigenvalue of one map."""
    M, basis = M.pruned(), Basis(M.shape[0], M.dtype)
    view = M.fourier(basis)
    rate = weighting.best_rate(view, basis)

    def measure(
        before: tuple[_Checked, Array], task: tuple[Array, Array]
    ) -> tuple[tuple[_Checked, Array], Array]:
        found, (_, bound) = _checked(M, view, basis, task[0]), before
        proven = (bound < 1) & ~task[1]
        value, new = jax.lax.cond(proven, lambda: (bound, bound), lambda: _norm(found, task[1]))
        return (found, jnp.fmin(bound, new)), value

    # One loop serves both weights, so that its code is compiled once.
    shapes = jax.eval_shape(lambda: _checked(M, view, basis, rate))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    tasks = (jnp.stack([jnp.zeros_like(rate), rate]), jnp.array([sharp_norm, sharp_bound]))
    (last, bound), norms = jax.lax.scan(measure, (blank, jnp.nan * rate), tasks)

    def seek() -> tuple[Array, Array, Array]:
        accuracy = tolerances(M.dtype).eigenvalue
        modulus, error, alone = fourier_radius.outermost(last.form, last.noise, accuracy)
        return last.scale * modulus, last.scale * error, alone

    def skip() -> tuple[Array, Array, Array]:
        return jnp.nan * rate, jnp.nan * rate, jnp.array(False)

    if search == "for-verdict":
        eigenvalue, error, outermost = jax.lax.cond(bound < 1, skip, seek)
    else:
        eigenvalue, error, outermost = seek() if search == "always" else skip()
    return NormAndRadius(norms[0], bound, eigenvalue, error, outermost, rate)


def weighted(M: Operator, rate: Array) -> Weighted:
    M, basis = M.pruned(), Basis(M.shape[0], M.dtype)
    view = M.fourier(basis)
    form, scale, noise = _checked(M, view, basis, rate)
    parts = (
        scale * bin_matrices(form.diagonal),
        scale * as_complex(form.left),
        as_complex(form.right),
    )
    return Weighted(*parts, scale * noise, *weighting.usable_rates(view, basis))


def explore(M: Operator, rate: Array, focus: Array, reach: Array) -> tuple[Array, Array, Array]:
    """The outermost eigenvalue near a point, its error, and where its two eigenvectors lie.

    The last holds their squared sizes along the trial, from which a better rate follows.
    """
    M, basis = M.pruned(), Basis(M.shape[0], M.dtype)
    form, scale, noise = _checked(M, M.fourier(basis), basis, rate)
    accuracy = tolerances(M.dtype).eigenvalue
    value, error, vectors = fourier_radius.near(form, focus / scale, reach / scale, noise, accuracy)
    signals = jax.vmap(jax.vmap(basis.signal))(jnp.stack([vectors.real, vectors.imag]))
    return scale * value, scale * error, (signals**2).sum((0, 3))


def top_right_vector(M: Operator, above: Array) -> Array:
    """Given a number just above ‖M‖₂."""
    M, basis = M.pruned(), Basis(M.shape[0], M.dtype)
    form, scale = _balanced(M.fourier(basis), basis, None)
    gram = fourier_norm.gram_of(form)
    return basis.signal(fourier_norm.top_spectrum(gram, above / scale, basis.bins))


def _checked(M: Operator, view: View, basis: Basis, rate: Array | None) -> _Checked:
    """The response to white noise estimates the Frobenius norm of the form's error.

    The witness is a twin, so that error covers what the data leave open too.
    """
    form, scale = _balanced(view, basis, rate)
    witness, tested, size = (
        M.weighted(jnp.zeros((), M.dtype) if rate is None else rate),
        form,
        scale,
    )
    if witness is None:  # the unweighted form must then stand for all weights
        witness = M
        tested, size = (form, scale) if rate is None else _balanced(view, basis, None)
    probe = white_noise(M)
    given, expected = basis.spectrum(probe), basis.spectrum(twin(witness, 0).apply(probe))
    miss = tested.apply(given[None]) - expected[None] / size
    return _Checked(form, scale, jnp.sqrt(_square(miss)) + 10 * jnp.finfo(M.dtype).eps)


def _norm(found: _Checked, sharp: Array | bool) -> tuple[Array, Array]:
    """As for `norm`, and a proven upper bound."""
    form, scale, noise = found
    limits = tolerances(scale.dtype)
    gram, one = fourier_norm.gram_of(form), 1 / scale
    blur = fourier_norm.blur(gram, one)
    edge = limits.just_below_one * one - _SAFETY * noise - blur
    width = jnp.where(sharp, limits.width, jnp.inf).astype(scale.dtype)
    low, high = fourier_norm.bracket(gram, edge, width)
    below = high <= edge
    # Within the noise of 1 the norm counts as 1, as long as that noise is small enough to ignore.
    at_one = ~below & (low <= one + jnp.minimum(blur, limits.confirmation * one))
    value = jnp.where(at_one, 1, low * scale)
    allowed = limits.confirmation * jnp.maximum(low, SMALL_NORM / scale)
    settled = jnp.maximum(_SAFETY * noise, value / scale - low) <= allowed
    settled |= high == 0
    proven = below | (low > one + _SAFETY * noise + blur)
    sure = settled | (proven & ~jnp.asarray(sharp))
    return jnp.where(sure, value, jnp.nan), (high + _SAFETY * noise + blur) * scale


def _balanced(view: View, basis: Basis, rate: Array | None) -> tuple[Form, Array]:
    """The form at about unit size, with a right factor that is about orthonormal, and its scale.

    The states' own coordinates can make the factors far larger than their product, and the tests
    square them.
    """
    form = view.form(jnp.zeros((), basis.dtype) if rate is None else rate, True)
    form = form.without_padding(basis)
    spare = [(0, not form.rank), (0, 0), (0, 0), (0, 0)]
    U, V = jnp.pad(form.left, spare), jnp.pad(form.right, spare)
    gram, unit = inner(V, V), jnp.eye(len(V), dtype=V.dtype)
    sizes = jnp.sqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1))
    # The shift lets dependent rows through, which then come out short.
    shifted = gram / (sizes * sizes[:, None]) + 100 * len(V) * jnp.finfo(V.dtype).eps * unit
    lower = jax.lax.linalg.cholesky(shifted.T, symmetrize_input=False)
    undo = jax.scipy.linalg.solve_triangular(lower, unit, lower=True)
    U, V = combined(lower.T * sizes, U), combined(undo / sizes, V)
    scale = jnp.sqrt(_square(form.diagonal) / basis.bins + _square(U))
    scale = jnp.where(scale > 0, scale, 1)
    return Form(form.diagonal / scale, U / scale, V), scale


def _square(x: Array) -> Array:
    return jnp.vdot(x, x, precision="highest")
