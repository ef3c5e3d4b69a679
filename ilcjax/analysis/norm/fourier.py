"""‖M‖₂ from the Fourier form, a diagonal plus a low rank r, at a cost of N·r².

`operators/fourier.py` derives the form. MᵀM has it too, and is written as

    MᵀM = diag(s) − ZᵀJZ,   with Z = [X; Y] and J = diag(I, −I).

Let γ² exceed every s, and W = diag(γ² − s)⁻¹. By Woodbury's identity,

    (γ²I − MᵀM)⁻¹ = W − W·Zᵀ·C⁻¹·Z·W,   with the small capacitance matrix C = J + Z·W·Zᵀ.

Taking the two Schur complements of [[W⁻¹, Zᵀ], [Z, −J]] shows that γ²I − MᵀM is positive definite
if and only if C has the inertia of J. So ‖M‖₂ < γ if and only if C = L·J·Lᵀ for a triangular L,
which takes two small Cholesky factorisations. This use of the form is our own.

A test that passes gives an upper bound, and also the inverse above. A few steps of shift-and-invert
Lanczos on that inverse give a good singular vector x, and ‖M·x‖ is a tight lower bound. The next
test is made just above it. Two or three tests close the bracket, where bisection would take thirty.

The form is itself computed with round-off. `checked_form` estimates that error, and every bound and
verdict allows for it.

References:
    "Templates for the Solution of Algebraic Eigenvalue Problems: A Practical Guide", on the Lanczos
    method for Hermitian matrices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis.costs import Terms
from ilcjax.analysis.norm.base import INVERSE_ITERATIONS, NormMethod, ScaledNorms
from ilcjax.analysis.results import Norm, near_one_as_one, proof_where
from ilcjax.analysis.tolerances import SMALL_NORM, tolerances
from ilcjax.core.batching import in_groups
from ilcjax.core.matrices import block, high_power, mm
from ilcjax.core.perturbation import perturbed
from ilcjax.operators import Operator
from ilcjax.operators.fourier import (
    Basis,
    Form,
    View,
    bin_matrices,
    combined,
    flat,
    from_bin_matrices,
    inner,
    times,
    transposed,
)
from ilcjax.operators.round_off import white_noise

_LANCZOS_STEPS = 10  # between two tests: more steps cost time, and fewer need more tests
_RITZ_SQUARINGS = 16  # the top Ritz vector comes from the 2¹⁶th power of the tridiagonal matrix
_MOST_TESTS = 60  # twice what bisection would take; a bracket that is still open then gives NaN
_VALUE_TESTS = 3  # about how many tests a value takes
# The least step above the lower bound, as a share of the final width. A pass there ends the search.
_LEAST_STEP = 0.9
# After a failed test, the step grows by the first factor. If it was already as small as the final
# width, Lanczos has missed the top singular value, and the step grows by the second.
_STEP_GROWTH, _STEP_GROWTH_AFTER_MISS = 8, 300
# A Ritz value's error is about residual²/gap. The gap is taken as the Ritz value over this.
_VALUE_OVER_GAP = 30
# Plain safety factors: over a rounding error of one operation, and over that of a whole product.
_FEW_ROUNDINGS, _MANY_ROUNDINGS = 10, 100
_BOUND_MARGIN = 1.01  # keeps the first upper bound strictly above the norm
# One random probe may see too little of the form's error, so results allow for this many times it.
_SAFETY = 10
# An upper bound includes its own error, so this share of it costs only tightness. The second
# opinion that would remove it is a thousand times the work.
_ROUGH_ERROR = 1e-3

_solve = jax.scipy.linalg.solve_triangular


class Fourier(NormMethod):
    """For a time-invariant non-causal map, at a cost that is linear in the horizon."""

    name = "fourier"
    uses_lapack = True

    def serves(self, M: Operator) -> bool:
        return not M.causal and M.edge_rank is not None

    def work(self, M: Operator, tests: int) -> Terms:
        """The work of building the form, of testing it, and of any Lanczos steps."""
        size, rank = M.shape[0] * max(M.shape[1:]), M.edge_rank or 0
        own_tests = _VALUE_TESTS if tests > 1 else 1
        return {
            "build_call": 1,
            "build_diagonal": size,
            "build_factors": size * rank,
            "build_products": size * rank**2,
            "test_call": own_tests,
            "test_products": own_tests * size * rank**2,
            "test_factorisation": own_tests * rank**3,
            "lanczos": size * rank if tests > 1 else 0,
        }

    def floats_per_step(self, M: Operator, tests: int) -> int:
        return M.shape[1] * (M.edge_rank or 0)

    def norm(self, M: Operator) -> Norm:
        return in_groups(lambda M: _unweighted_norm(M, with_value=True), 1)(M)

    def test(self, M: Operator) -> Norm:
        return in_groups(lambda M: _unweighted_norm(M, with_value=False), 1)(M)

    def top_right_vector(self, M: Operator, above: Array) -> Array:
        def of_one(pair: tuple[Operator, Array]) -> Array:
            M, above = pair
            basis = Basis(M.shape[0], M.dtype)
            form, scale = _balanced(M.pruned().fourier(basis), basis, None)
            return basis.signal(_top_spectrum(_gram_of(form), above / scale))

        return in_groups(of_one, 1)((M, above))

    def scaled_norms(self, M: Operator, width: float, tests_first: bool) -> ScaledNorms:
        """The form is built once, as scaling a channel only scales its factors."""
        M, basis = M.pruned(), Basis(M.shape[0], M.dtype)
        whole = M.fourier(basis).form(jnp.zeros((), M.dtype), True)
        # The check of `checked_form`, with the response to each input's noise kept apart.
        probe = white_noise(M)
        responses = perturbed(M, 0).apply(probe[..., None] * np.eye(M.shape[2], dtype=M.dtype))

        def bound_and_vector(left: Array, right: Array, enough: Array) -> tuple[Array, Array]:
            rows, columns = left[:, None], right[:, None]
            diagonal = whole.diagonal * rows * columns[:, None, None]
            scaled = Form(diagonal, whole.left * rows, whole.right * columns)
            form, scale = _balanced(View(lambda *_: scaled), basis, None)
            error = _error(form, scale, basis, probe, left * _dot(responses, right))
            gram = _gram_of(form)

            def by_search() -> tuple[Array, Array]:
                high, spectrum = _rough_norm(gram, error, width)
                return high * scale, basis.signal(spectrum)

            if not tests_first:
                return by_search()
            level = enough / scale
            level -= _SAFETY * error + _test_error(gram, level)
            passed = (level > 0) & _test(gram, level)[0]
            return jax.lax.cond(passed, lambda: (enough, jnp.zeros_like(probe)), by_search)

        return bound_and_vector


FOURIER = Fourier()


class GramForm(NamedTuple):
    """MᵀM = diag(squares) − XᵀX + YᵀY, on flattened spectra.

    At most r entries of the diagonal can exceed ‖M‖₂², and a test at a γ² near one of them would
    divide by nearly zero. So the r largest are taken out of the diagonal, and become further rows
    of Y, each with a single entry.

    Attributes:
        squares: The squared gain at each frequency, with zeros for those r.
        terms: The r rows of X, and then the r full rows of Y.
        places: Where each further row has its entry.
        entries: Those entries.
        axes: With several channels, each frequency's right singular vectors. In their coordinates
            the diagonal holds numbers, and not blocks.
    """

    squares: Array
    terms: Array
    places: Array
    entries: Array
    axes: Array | None

    @property
    def signs(self) -> np.ndarray:
        """The diagonal of J: 1 for each row of X, and −1 for each of Y."""
        rank = len(self.terms) // 2
        return np.repeat([1, -1], [rank, rank + len(self.places)]).astype(self.terms.dtype)

    def rows_times(self, x: Array) -> Array:
        """Z·x, where Z is all the rows of X and Y."""
        return jnp.concatenate([_dot(self.terms, x), self.entries * x[self.places]])

    def combine_rows(self, weights: Array) -> Array:
        """Zᵀ·weights."""
        dense, single = jnp.split(weights, [len(self.terms)])
        return _dot(dense, self.terms).at[self.places].add(self.entries * single)

    def gain(self, x: Array) -> Array:
        """‖M·x‖ for a unit vector."""
        return jnp.sqrt(
            jnp.abs(_dot(self.squares, x * x) - _dot(self.signs, self.rows_times(x) ** 2))
        )


class Resolvent(NamedTuple):
    """x ↦ diagonal·x − outer·Zᵀ·(L·J·Lᵀ)⁻¹·Z·outer·x, with Z and J those of a `GramForm`.

    With W as both `diagonal` and `outer`, that is (γ²I − MᵀM)⁻¹. With s as `diagonal`, and ones and
    I for the others, it is MᵀM itself, on which Lanczos runs before the first test.
    """

    diagonal: Array
    outer: Array
    lower: Array

    def apply(self, gram: GramForm, x: Array) -> Array:
        half = gram.signs * _solve(self.lower.T, gram.rows_times(self.outer * x), trans=1)
        return self.diagonal * x - self.outer * gram.combine_rows(_solve(self.lower.T, half))


def _gram_of(form: Form) -> GramForm:
    """MᵀM, for a form of about unit size whose right factor is about orthonormal."""
    # With M = D + UᵀV and P = U·D + (U·Uᵀ)·V/2,
    # MᵀM = DᵀD + PᵀV + VᵀP, and PᵀV + VᵀP = YᵀY − XᵀX with X, Y = (P ∓ V)/√2.
    V = form.right
    P = times(transposed(form.diagonal), form.left) + combined(inner(form.left, form.left) / 2, V)
    axes = None
    if len(form.diagonal) == 1:
        squares = (form.diagonal[0] ** 2).sum((0, 1))
    else:
        squares, axes = jnp.linalg.eigh(
            bin_matrices(times(transposed(form.diagonal), form.diagonal))
        )
        squares, axes = jnp.maximum(squares.T, 0), from_bin_matrices(axes)
        P, V = times(transposed(axes), P), times(transposed(axes), V)
    squares = jnp.tile(squares.ravel(), 2)  # once for the real parts, once for the imaginary
    # Single precision sorts much faster, and has digits enough for the distances from the top.
    below_top = (squares - squares.max()).astype(jnp.float32)
    places = jax.lax.top_k(below_top, min(len(V), len(squares)))[1]
    # Without the barriers XLA computes these again for each of their users.
    P, V = jax.lax.optimization_barrier(flat(P)), flat(V)
    # Scaling P and V to equal sizes keeps XᵀX and YᵀY from being large and cancelling.
    balance = (P * P).sum(1, keepdims=True) ** 0.25 + jnp.finfo(P.dtype).eps
    terms = 0.5**0.5 * jnp.concatenate([P / balance - V * balance, P / balance + V * balance])
    terms = jax.lax.optimization_barrier(terms)
    return GramForm(squares.at[places].set(0), terms, places, jnp.sqrt(squares[places]), axes)


def _test(gram: GramForm, gamma: Array) -> tuple[Array, Resolvent]:
    """Whether ‖M‖₂ < γ, and if so the inverse of γ² − MᵀM."""
    rank, dtype = len(gram.terms) // 2, gram.terms.dtype
    weights = 1 / (gamma**2 - gram.squares)
    single = gram.terms[:, gram.places] * (gram.entries / gamma**2)
    X, Y, unit = gram.terms[:rank], gram.terms[rank:], jnp.eye(rank, dtype=dtype)
    # `top` holds the rows of Z·W·Zᵀ that belong to X, and `rest` the block of C that belongs to Y.
    top = mm(X * weights, gram.terms.T)
    corner = jnp.diag((gram.entries / gamma) ** 2 - 1)
    rest = block([[mm(Y * weights, Y.T) - unit, single[rank:]], [single[rank:].T, corner]])
    first = _cholesky(unit + top[:, :rank])
    across = _solve(first, block([[top[:, rank:], single[:rank]]]), lower=True).T
    second = _cholesky(mm(across, across.T) - rest)
    passed = (second[-1, -1] > 0) & (gamma**2 > gram.squares.max())
    lower = block([[first, None], [across, second]]).astype(dtype)
    return passed, Resolvent(weights, weights, lower)


def _test_error(gram: GramForm, gamma: Array) -> Array:
    """How far from γ the norm may lie, and the test at γ still give the wrong answer.

    It matters only where many entries of the diagonal are near γ², as those of a slow law are near
    1. The sums in the capacitance matrix are then large, and cancel. This is a first-order
    estimate: C = J + Z·W·Zᵀ is rounded by about eps·Σₖ‖Zₖ‖²/|γ² − sₖ|, over the columns Zₖ, and
    that acts as a change of MᵀM that is at most ‖Z‖² times as large.
    """
    eps, sizes = float(jnp.finfo(gamma.dtype).eps), (gram.terms**2).sum(0)
    gaps = jnp.maximum(jnp.abs(gamma**2 - gram.squares), eps * gamma**2)
    # The error falls with the distance from those entries, so it cannot exceed about √eps.
    return jnp.minimum(
        eps * _dot(sizes, 1 / gaps) * sizes.sum() / gamma, _FEW_ROUNDINGS * eps**0.5 * gamma
    )


class _Search(NamedTuple):
    """The norm lies between `low` and `high`. `vector` is the best singular vector so far."""

    low: Array
    high: Array
    step: Array  # how far above `low` the norm is thought to lie
    vector: Array
    resolvent: Resolvent
    shift: Array  # the resolvent's γ; infinite for MᵀM itself, and NaN after a failed test
    tests: Array


def _bracket(gram: GramForm, threshold: Array, width: Array | float) -> tuple[Array, Array, Array]:
    """Bounds on ‖M‖₂ that lie within a relative width, and do not enclose `threshold`.

    With an infinite width, a single test compares the norm with the threshold. Both bounds are NaN
    if the search fails. The third result is the best singular vector that it met.
    """
    dtype = gram.terms.dtype
    peak, with_value = gram.entries.max(), jnp.isfinite(width)

    def wide(state: _Search) -> Array:
        return with_value & (state.high > state.low * (1 + width))

    def straddles(state: _Search) -> Array:
        return (state.low < threshold) & (threshold < state.high)

    def raise_lower_bound(state: _Search) -> _Search:
        """Run Lanczos for a new lower bound, and estimate how far above it the norm lies."""
        vector, value, residual = _lanczos(gram, state.resolvent, state.vector)
        unshifted = jnp.isinf(state.shift)
        found = gram.gain(vector)
        top = jnp.where(unshifted, value + residual, state.shift**2 - 1 / (value + residual))
        step = jnp.sqrt(jnp.abs(top)) - found
        # Once the vector is good, the value's error goes with the residual's square.
        likely_error = step * jnp.minimum(_VALUE_OVER_GAP * residual / value, 1)
        step = jnp.where(likely_error < width * found, 0, step)
        # Singular values cluster just under the peak gain. Only a shift near it separates them.
        step = jnp.where(unshifted & (found < peak), jnp.minimum(step, peak - found), step)
        low = jnp.fmax(state.low, jnp.minimum(found, state.high))
        return state._replace(low=low, step=jnp.nan_to_num(step + found - low), vector=vector)

    def narrow(state: _Search) -> _Search:
        """Test at the estimate, or at the threshold if only that comparison is still open."""
        state = jax.lax.cond(
            wide(state) & ~jnp.isnan(state.shift), raise_lower_bound, lambda s: s, state
        )
        low, high = state.low, state.high
        step = jnp.maximum(jnp.minimum(state.step, (high - low) / 2), _LEAST_STEP * width * low)
        gamma = jnp.where(wide(state), low + step, jnp.inf)
        # The threshold must end outside the bracket, so it is tested once the step is narrow.
        crosses = straddles(state) & (threshold < gamma) & (~wide(state) | (step <= width * low))
        gamma = jnp.where(crosses, threshold, jnp.minimum(gamma, high))
        passed, resolvent = _test(gram, gamma)
        # A pass lowers `high` to γ. A failure raises `low` to γ, and lengthens the next step.
        return _Search(
            jnp.where(passed | (gamma == high), low, gamma),
            jnp.where(passed, gamma, high),
            jnp.where(step <= width * low, _STEP_GROWTH_AFTER_MISS * step, _STEP_GROWTH * step),
            state.vector,
            resolvent,
            jnp.where(passed, gamma, jnp.nan),
            state.tests + 1,
        )

    start = _start(gram)
    unshifted = Resolvent(gram.squares, jnp.ones_like(start), jnp.eye(len(gram.signs), dtype=dtype))
    # The first upper bound follows from ‖MᵀM‖₂ ≤ max s + ‖Z‖², in the Frobenius norm.
    upper = _BOUND_MARGIN * jnp.sqrt(peak**2 + _dot(gram.terms.ravel(), gram.terms.ravel()))
    zero = jnp.zeros((), dtype)
    first = _Search(
        jnp.sqrt(gram.squares.max()), upper, zero, start, unshifted, zero + jnp.inf, zero
    )
    last = jax.lax.while_loop(
        lambda state: (wide(state) | straddles(state)) & (state.tests < _MOST_TESTS), narrow, first
    )
    failed = wide(last) | straddles(last) | ~jnp.isfinite(upper)
    return jnp.where(failed, jnp.nan, last.low), jnp.where(failed, jnp.nan, last.high), last.vector


def _rough_norm(gram: GramForm, form_error: Array, width: float) -> tuple[Array, Array]:
    """A bound within a relative width of the norm, or NaN, and the spectrum of a top input."""
    dtype = gram.terms.dtype
    width = max(width, tolerances(dtype).width)
    _, high, vector = _bracket(gram, jnp.zeros((), dtype), jnp.asarray(width, dtype))
    # If failed tests raised the lower bound, the vector has been left behind.
    vector = jax.lax.cond(
        gram.gain(vector) * (1 + 2 * width) < high,
        lambda: _lanczos(gram, _test(gram, high * (1 + width))[1], vector)[0],
        lambda: vector,
    )
    error = _SAFETY * form_error + jnp.where(high > 0, _test_error(gram, high), 0)
    allowed = max(width, _ROUGH_ERROR) * high
    return jnp.where((error <= allowed) | (high == 0), high + error, jnp.nan), _on_bins(
        gram, vector
    )


def _on_bins(gram: GramForm, vector: Array) -> Array:
    """A vector in the Gram form's coordinates, as a spectrum."""
    if gram.axes is None:
        return vector.reshape(2, 1, -1)
    return times(gram.axes, vector.reshape(2, len(gram.axes), -1))


def _top_spectrum(gram: GramForm, above: Array) -> Array:
    """The top right singular vector, by inverse iteration at a γ just above the norm."""
    resolvent = _test(gram, above)[1]

    def iterate(_: int, x: Array) -> Array:
        return _unit(resolvent.apply(gram, x))

    return _on_bins(gram, jax.lax.fori_loop(0, INVERSE_ITERATIONS, iterate, _start(gram)))


def _lanczos(gram: GramForm, operator: Resolvent, start: Array) -> tuple[Array, Array, Array]:
    """The operator's top Ritz vector and Ritz value, and the norm of their residual."""

    def step(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        previous, vector, beta = carry
        image = operator.apply(gram, vector) - beta * previous
        alpha = _dot(image, vector)
        image = image - alpha * vector
        beta = jnp.sqrt(_dot(image, image))
        # What is left after an exact eigenvector is round-off.
        beta = jnp.where(
            beta > _MANY_ROUNDINGS * jnp.finfo(beta.dtype).eps * jnp.abs(alpha), beta, 0
        )
        return (vector, image / jnp.where(beta > 0, beta, jnp.inf), beta), (vector, alpha, beta)

    first: tuple[Array, ...] = (start, start, jnp.zeros((), start.dtype))
    vectors, alphas, betas = jax.lax.scan(step, first, length=_LANCZOS_STEPS)[1]
    tridiagonal = jnp.diag(alphas) + jnp.diag(betas[:-1], 1) + jnp.diag(betas[:-1], -1)
    weights = _unit(high_power(tridiagonal, _RITZ_SQUARINGS).sum(1))
    value = _dot(weights, _dot(tridiagonal, weights))
    return _unit(_dot(weights, vectors)), value, betas[-1] * jnp.abs(weights[-1])


def _start(gram: GramForm) -> Array:
    """A starting vector: a random combination of the rows of Z, plus noise."""
    random, dtype = np.random.default_rng(0), gram.terms.dtype
    mixture, noise = (random.normal(size=len(x)).astype(dtype) for x in (gram.signs, gram.squares))
    return _unit(gram.combine_rows(jnp.asarray(mixture)) + noise / np.linalg.norm(noise))


def _cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix. Its transpose spares LAPACK a column-major copy."""
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def _dot(first: Array | np.ndarray, second: Array) -> Array:
    return jnp.dot(first, second, precision="highest")


def _unit(x: Array) -> Array:
    size = jnp.sqrt(_dot(x, x))
    return x / jnp.where(size > 0, size, 1)


class CheckedForm(NamedTuple):
    """The weighted map is `scale` times the form, to within about `scale` times `error`."""

    form: Form
    scale: Array
    error: Array


def _unweighted_norm(M: Operator, with_value: bool) -> Norm:
    M, basis = M.pruned(), Basis(M.shape[0], M.dtype)
    return norm_of(checked_form(M, M.fourier(basis), basis, None), with_value)


def checked_form(M: Operator, view: View, basis: Basis, rate: Array | None) -> CheckedForm:
    """The form with sample n weighted by exp(rate·n), and an estimate of its error.

    White noise goes through the form, and through the operator itself in the time domain. The
    difference estimates the Frobenius norm of the form's error. The operator is a perturbed copy,
    so that the estimate also covers the rounding of the data.
    """
    form, scale = _balanced(view, basis, rate)
    tested, tested_scale = form, scale
    reference = M.weighted(jnp.zeros((), M.dtype) if rate is None else rate)
    if reference is None:  # this operator cannot be weighted, so its unweighted form is checked
        reference = M
        if rate is not None:
            tested, tested_scale = _balanced(view, basis, None)
    probe = white_noise(M)
    response = perturbed(reference, 0).apply(probe)
    return CheckedForm(form, scale, _error(tested, tested_scale, basis, probe, response))


def _error(form: Form, scale: Array, basis: Basis, probe: Array, response: Array) -> Array:
    """By how much the form misses the true response to white noise, in its own units."""
    difference = form.apply(basis.spectrum(probe)[None]) - basis.spectrum(response)[None] / scale
    return jnp.sqrt(_square(difference)) + _FEW_ROUNDINGS * jnp.finfo(scale.dtype).eps


def norm_of(checked: CheckedForm, with_value: Array | bool) -> Norm:
    """The norm of a form. Without `with_value`, it is only compared with 1."""
    form, scale, form_error = checked
    limits = tolerances(scale.dtype)
    gram, one = _gram_of(form), 1 / scale  # a norm of 1, in the form's units
    test_error = _test_error(gram, one)
    threshold = limits.just_below_one * one - _SAFETY * form_error - test_error
    width = jnp.where(with_value, limits.width, jnp.inf).astype(scale.dtype)
    low, high, _ = _bracket(gram, threshold, width)
    below = high <= threshold
    # A norm within its error of 1 counts as 1, as long as that error is small enough to ignore.
    at_one = ~below & (low <= one + jnp.minimum(test_error, limits.confirmation * one))
    value = jnp.where(at_one, 1, low * scale)
    allowed = limits.confirmation * jnp.maximum(low, SMALL_NORM / scale)
    accurate = jnp.maximum(_SAFETY * form_error, value / scale - low) <= allowed
    accurate |= high == 0
    proven = below | (low > one + _SAFETY * form_error + test_error)
    sure = accurate | (proven & ~jnp.asarray(with_value))
    return Norm(
        jnp.where(accurate & with_value, near_one_as_one(value), jnp.nan),
        (low - _SAFETY * form_error - test_error) * scale,
        (high + _SAFETY * form_error + test_error) * scale,
        proof_where(sure & (value < 1), sure & (value >= 1)),
    )


def _balanced(view: View, basis: Basis, rate: Array | None) -> tuple[Form, Array]:
    """The form at about unit size, with a right factor that is about orthonormal, and its scale.

    The states' own coordinates can make the factors far larger than their product, and the tests
    square them. The right factor is orthonormalised by a shifted Cholesky QR factorisation.
    """
    form = view.form(jnp.zeros((), basis.dtype) if rate is None else rate, True)
    form = form.without_padding(basis)
    # A form of rank zero gets one term of zeros, so that no matrix is empty.
    spare = [(0, 0 if form.rank else 1), (0, 0), (0, 0), (0, 0)]
    U, V = jnp.pad(form.left, spare), jnp.pad(form.right, spare)
    gram, unit = inner(V, V), jnp.eye(len(V), dtype=V.dtype)
    sizes = jnp.sqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1))
    # The shift keeps the factorisation from failing on dependent rows, which come out short.
    shift = _MANY_ROUNDINGS * len(V) * jnp.finfo(V.dtype).eps
    shifted = gram / (sizes * sizes[:, None]) + shift * unit
    lower = _cholesky(shifted)
    lower_inverse = _solve(lower, unit, lower=True)
    U, V = combined(lower.T * sizes, U), combined(lower_inverse / sizes, V)
    scale = jnp.sqrt(_square(form.diagonal) / basis.bins + _square(U))
    scale = jnp.where(scale > 0, scale, 1)
    return Form(form.diagonal / scale, U / scale, V), scale


def _square(x: Array) -> Array:
    return jnp.vdot(x, x, precision="highest")
