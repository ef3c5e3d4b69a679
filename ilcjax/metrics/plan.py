"""How a problem's norm and spectral radius will be found, and what each piece of work will cost.

The plan is made once, from the problem's shapes. The costs size batches, and warn of a long wait.
"""

from collections.abc import Callable
from typing import NamedTuple

from ilcjax.analysis.frequency.peak import block_size
from ilcjax.analysis.norm import methods
from ilcjax.analysis.norm.base import VALUE_TESTS, NormMethod
from ilcjax.analysis.radius import methods as radius_methods
from ilcjax.analysis.radius.methods import RadiusMethod
from ilcjax.analysis.results import Need
from ilcjax.core import size_limits
from ilcjax.operators import Operator
from ilcjax.operators.algebra import children, is_toeplitz
from ilcjax.problem.lifting import LiftedProblem

# In nanoseconds on one core. These only have to be right within a factor of a few.
_TRIAL_STEP = 0.5  # for each sample of each trial, times the order squared
_MAP_STEP = 20.0  # for each sample, times the order squared; or for each entry of the matrix
_TOEPLITZ_POWER = 20.0  # for each power's norm, times the horizon and the size
_DENSE_POWER = 0.2  # the same, times the size cubed
_PEAK_SEARCH = 1e5  # whatever the size: mostly calls to LAPACK
_SEARCH_POINT = 100.0  # for each frequency, and 1 more for each tap and each entry of A
_SOLVED_POINT = (
    30.0  # for each frequency at which a response is solved for, times the order squared
)
_SINGULAR_VALUES = 3000.0  # for each frequency, with several channels
_BAND_SEARCHES = 5  # the peak over an error band takes about as long as this many plain ones
_NOISE_POINTS = 25  # the noise's integral takes this many frequencies for each one of the search
_ROBUST_NORMS = 5  # the bound over an error band takes about as long as this many norms
_USUAL_POINTS = 1000  # in a measured response

_LAPACK_GROUP = 16  # a few samples at once share the work of lifting, and a fixed model's
_TRIAL_GROUP = 32  # as `error_norms.LANES`


class Plan(NamedTuple):
    """How the columns are computed, for all samples with the same shapes.

    Attributes:
        wanted: The columns' names.
        needs: What they need, with what the radius's method needs in turn.
        single: Whether the costly values are first computed in float32.
        size: Of the lifted matrix: the horizon times the channels.
        radius_method: None if nothing is needed of the radius.
        second_method: For a norm that the first method could not confirm.
        bounds_band: Whether the norm is bounded over an error band.
    """

    wanted: tuple[str, ...]
    needs: Need
    single: bool
    horizon: int
    size: int
    causal: bool
    radius_method: RadiusMethod | None
    second_method: NormMethod | None
    bounds_band: bool = False

    @classmethod
    def of(
        cls, lifted: LiftedProblem, M: Operator, wanted: tuple[str, ...], needs: Need, single: bool
    ) -> "Plan":
        """Make the plan from the shapes of `lifted` and of its map M. No value is read."""
        is_robust = "robust_norm2" in wanted or "robust" in wanted
        if is_robust and lifted.band is None:  # the bound is then the norm itself
            needs |= Need.NORM
        radius = radius_methods.choose(M, needs, lifted.symmetric)
        if radius:
            needs = radius.with_own_needs(needs)
        if Need.NORM in needs:
            needs |= Need.NORM_TEST
        horizon, channels, _ = M.shape
        second = methods.second_opinion(M)
        size, bounds_band = horizon * channels, is_robust and lifted.band is not None
        return cls(wanted, needs, single, horizon, size, M.causal, radius, second, bounds_band)

    @property
    def norm_tests(self) -> int:
        """About how many tests of ‖M‖₂ < γ a sample takes."""
        if Need.NORM in self.needs:
            return VALUE_TESTS
        return 1 if Need.NORM_TEST in self.needs else 0

    @property
    def takes_rate(self) -> bool:
        """Whether the first pass can be told the weight's rate with which to prove convergence."""
        figures = self.needs & (Need.RADIUS | Need.RADIUS_BOUND)
        return self.radius_method is radius_methods.FOURIER and not figures

    @property
    def may_form_matrix(self) -> bool:
        return self.size <= size_limits.EIGENVALUE_SIZE


class Sizes(NamedTuple):
    """What a cost depends on. `order` counts the states of all M's parts, and its channels."""

    M: Operator
    plan: Plan
    order: int
    trials: int


class Cost(NamedTuple):
    """The cost of one piece of work on one sample. A CPU should take `group` samples at once."""

    nanoseconds: float = 0.0
    floats: int = 0
    group: int = 1
    uses_lapack: bool = False


CostModel = Callable[[Sizes], Cost]


def operations(sizes: Sizes) -> float:
    """Roughly how many multiplications the norm and the trials take, on any machine.

    Unlike the times, this does not depend on the table of measured costs. So it may decide how far
    a result is pursued.
    """
    M, plan, order, trials = sizes
    count: float = (trials + 1) * plan.horizon * order**2
    if plan.norm_tests:
        works = [method.work(M, plan.norm_tests) for method in methods.candidates(M)]
        count += min((sum(work.values()) for work in works), default=plan.size**3)
    return count * (1 + _ROBUST_NORMS * plan.bounds_band)


def of_norm(sizes: Sizes) -> Cost:
    M, plan, tests = sizes.M, sizes.plan, sizes.plan.norm_tests
    if not tests:
        return Cost()
    method = (plan.radius_method and plan.radius_method.norm_method) or methods.choose(M, tests)
    return Cost(
        method.nanoseconds(M, tests) if method.serves(M) else 0,
        plan.horizon * method.floats_per_step(M, tests),
        _LAPACK_GROUP if method.uses_lapack else method.group_size(M),
        method.uses_lapack,
    )


def of_robust_norm(sizes: Sizes) -> Cost:
    cost = of_norm(sizes._replace(plan=sizes.plan._replace(needs=Need.NORM)))
    nanoseconds, floats = _ROBUST_NORMS * cost.nanoseconds, _ROBUST_NORMS * cost.floats
    return cost._replace(nanoseconds=nanoseconds, floats=floats, uses_lapack=True)


def of_radius(sizes: Sizes) -> Cost:
    method = sizes.plan.radius_method
    nanoseconds = method.nanoseconds(sizes.M, sizes.plan.needs) if method else 0.0
    return Cost(nanoseconds, uses_lapack=nanoseconds > 0)


def of_trials(sizes: Sizes) -> Cost:
    _, plan, order, trials = sizes
    nanoseconds = _TRIAL_STEP * (trials + 1) * plan.horizon * order**2
    return Cost(nanoseconds, 8 * plan.size + trials, _TRIAL_GROUP)


def of_basis(G: Operator, functions: int, trials: int) -> Cost:
    """The cost of running a basis law's functions and trials through the plant G."""
    horizon, outputs, inputs = G.shape
    step = (G.state_count + outputs + inputs) ** 2 + functions
    nanoseconds = _TRIAL_STEP * (3 * functions + trials + 1) * horizon * step
    return Cost(nanoseconds, 4 * (functions + 2) * horizon * (outputs + inputs), _TRIAL_GROUP)


def of_map_pass(sizes: Sizes) -> Cost:
    """The cost of a few passes over M's impulse response, or else over its lifted matrix."""
    M, plan, order, _ = sizes
    steps = plan.horizon * order**2 if is_toeplitz(M) else plan.size**2
    floats = 4 * plan.horizon * order if is_toeplitz(M) else 3 * plan.size**2
    return Cost(_MAP_STEP * steps, floats, uses_lapack=True)


def of_frequency_search(sizes: Sizes) -> Cost:
    """The cost of the peak gain, which does not depend on the horizon."""
    M, _, order, _ = sizes
    taps, channels = _taps(M), M.shape[1]
    points = block_size(order, taps)
    each = _SEARCH_POINT + channels * (order**2 + taps * channels)
    each += _SINGULAR_VALUES * (channels > 1)
    # A GPU solves at every frequency, and holds two complex matrices for each.
    return Cost(_PEAK_SEARCH + points * each, 4 * points * order**2, uses_lapack=True)


def of_band_search(sizes: Sizes) -> Cost:
    cost = of_frequency_search(sizes)
    nanoseconds, floats = _BAND_SEARCHES * cost.nanoseconds, _BAND_SEARCHES * cost.floats
    return cost._replace(nanoseconds=nanoseconds, floats=floats)


def of_noise_integral(sizes: Sizes) -> Cost:
    taps = _taps(sizes.M)
    points = _NOISE_POINTS * block_size(sizes.order, taps)
    each = _SEARCH_POINT + _SOLVED_POINT * sizes.order**2 + taps
    return Cost(points * each, points * sizes.order**2 // 2, uses_lapack=True)


def _taps(M: Operator) -> int:
    """The number of taps in M's transfer function."""
    if taps := M.convolution():
        return _taps(taps.uncut) if taps.uncut else taps.tap_count
    return sum(map(_taps, children(M)))


def of_measured_response(sizes: Sizes) -> Cost:
    """The cost of evaluating the map at each measured frequency."""
    entries = _USUAL_POINTS * sizes.order**2
    return Cost(_MAP_STEP * entries, entries, uses_lapack=True)


def of_powers(sizes: Sizes) -> Cost:
    M, plan, _, trials = sizes
    toeplitz = is_toeplitz(M)
    each = _TOEPLITZ_POWER * plan.horizon * plan.size if toeplitz else _DENSE_POWER * plan.size**3
    cost = of_map_pass(sizes)
    return cost._replace(nanoseconds=cost.nanoseconds + trials * each)
