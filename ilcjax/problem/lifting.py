"""From a problem to the operators and signals of one trial.

With the N samples of each signal stacked into one vector, trial k is

    yₖ = G·uₖ + free + offset,    eₖ = reference − yₖ,    uₖ₊₁ = Q·(uₖ + L·eₖ).

Without Q the error obeys eₖ₊₁ = (I − G·L)·eₖ. With or without it, the input's distance from its
limit is multiplied by Q·(I − L·G) in each trial. Those are the two iteration maps M.
"""

import dataclasses
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ilcjax.core import size_limits
from ilcjax.core.checks import as_count
from ilcjax.core.errors import InputError, located
from ilcjax.core.pytrees import float_type, is_traced, pytree, static
from ilcjax.core.status import NO_FAULT, Fault, Status, fault_if, fault_unless_finite
from ilcjax.execution.eager import constants_at_once
from ilcjax.laws.base import Bounds, Context, Law, Rule, limit_signals
from ilcjax.operators import Operator
from ilcjax.plants.base import LiftedPlant, Plant, Window
from ilcjax.plants.foreign import System, as_plant
from ilcjax.plants.uncertainty import Band
from ilcjax.problem.definition import Problem, as_signal, band_of, has_noise
from ilcjax.problem.scheme import FROM_REST, FromRest, own_window, relative_degree

# The fields of `LiftedProblem` that every problem has. Any other field is an optional feature, and
# is None where it is not used.
_COMMON_FIELDS = frozenset(
    {"plant", "rule", "reference", "offset", "initial_input", "tolerance", "lam", "fault"}
    | {"scheme", "window", "dt", "domain", "norm", "trials", "seed"}
    | {"has_reference", "given_as_response"}
)
# The features that act in simulated trials only, and leave the iteration map as it is.
TRIAL_FEATURES = ("noise", "input_limits", "redesign", "functions")


class Redesign(NamedTuple):
    """What it takes to design the law again in each trial, about that trial's input."""

    law: Law
    model: LiftedPlant
    reference: Array | None


@pytree
class LiftedProblem:
    """A problem as operators and arrays, which is all that analysis and simulation read.

    Attributes:
        plant: The machine. A nonlinear one's G is its linearisation about the initial input.
        rule: The law, designed for the model.
        Q: The Q-filter, if there is one.
        reference: The wanted output over the judged window, of shape (N, outputs). Zero if the
            problem has none.
        offset: What the task adds to the output in every trial, such as the disturbance. With an
            initial error, it is whatever gives trial 0 that error.
        initial_input: The input of trial 0, of shape (N, inputs).
        input_limits: What each new input is clipped to, if anything.
        noise: The noise's standard deviation, of shape (N, outputs), or None for no noise.
        tolerance: As in `Problem`.
        lam: As in `Problem`.
        fault: The first thing found wrong with the plant, the model, the task or the law.
        redesign: None, unless the model is nonlinear.
        band: The error band around the plant, if there is one.
        scheme: How a trial begins and ends.
        window: The horizon, the shift, the relative degree and the dtype.
        dt: The sample time, if there is one.
        domain: Which map is analysed, "error" or "input", with the default filled in.
        norm: As in `Problem`.
        trials: As in `Problem`.
        seed: As in `Problem`.
        has_reference: Whether the problem has an error to learn from: it gave a reference, or an
            initial error, for which a reference of zero will do.
        given_as_response: Whether the plant is a measured frequency response, and not a model.
    """

    plant: LiftedPlant
    rule: Rule
    Q: Operator | None
    reference: Array
    offset: Array
    initial_input: Array
    input_limits: Bounds | None
    noise: Array | None
    tolerance: Array
    lam: Array
    fault: Fault
    redesign: Redesign | None
    band: Band | None
    scheme: FromRest = static()
    window: Window = static()
    dt: float | None = static()
    domain: str = static()
    norm: str = static()
    trials: int | None = static()
    seed: int = static()
    has_reference: bool = static()
    given_as_response: bool = static(default=False)

    @property
    def features(self) -> frozenset[str]:
        """The names of all that sets this problem apart from linear learning from rest.

        They are the optional fields that are in use, "functions" if a trial calls a user's
        function, and "scheme" if a trial does not start from rest. A band is none of them: the
        trials and the map are those of the plant at its centre.
        """
        optional = {field.name for field in dataclasses.fields(self)} - _COMMON_FIELDS - {"band"}
        found = {name for name in optional if getattr(self, name) is not None}
        if self.has_functions:
            found.add("functions")
        if self.scheme != FROM_REST:
            found.add("scheme")
        return frozenset(found)

    def has_only(self, *understood: str) -> bool:
        """Whether the problem has no features but these.

        A shortcut past the general calculation must ask this, and name the features that it allows
        for. A new field then turns every shortcut off, until the shortcut is taught about it.
        """
        return self.features <= set(understood)

    @property
    def symmetric(self) -> bool:
        """Whether the iteration maps are known to be symmetric."""
        return self.rule.symmetric and self.has_only(*TRIAL_FEATURES)

    @property
    def filters_map(self) -> bool:
        """Whether the analysed map holds a Q-filter."""
        return self.Q is not None and self.domain == "input"

    @property
    def has_functions(self) -> bool:
        """Whether a trial calls a user's function, and not only operators."""
        return not self.plant.linear or self.redesign is not None or self.rule.calls_users_code

    def error(self, y: Array) -> Array:
        """The error of an output, as the law and every error column see it.

        This is the one place that decides which of the window's samples are judged. All are.
        """
        return self.reference - y

    def output(self, u: Array) -> Array:
        """The output for an input, with the disturbance but without noise."""
        return self.plant.output(u) + self.offset

    def iteration_map(self, domain: str | None = None) -> Operator:
        """The map in this domain, or else in the problem's own. The error map leaves out Q."""
        if (domain or self.domain) == "error":
            return self.rule.error_map(self.plant.G)
        M = self.rule.input_map(self.plant.G)
        return M if self.Q is None else self.Q @ M


def lift_problem(
    problem: Problem, window: Window | None = None, dtype: DTypeLike | None = None
) -> LiftedProblem:
    """Lift a problem. A sweep passes the window that all its samples share."""
    described, fault, scheme = problem.plant, NO_FAULT, FROM_REST
    if window is None:
        window = own_window(
            described, problem.horizon, problem.shift, dtype or float_type(described)
        )
    else:
        degree = relative_degree(described, problem.horizon, window.dtype)
        fault = fault_if(degree < window.degree, Status.WRONG_SHIFT, degree)
    dtype = window.dtype
    with located("plant"), _for_design(problem, described if problem.model is None else None):
        plant = scheme.plant(described, window)
    horizon, outputs, inputs = plant.G.shape
    u = as_signal(problem.initial_input, "task.initial_input", horizon, 0, inputs, dtype)
    reference, disturbance = (
        as_signal(0.0 if value is None else value, key, horizon, window.shift, outputs, dtype)
        for key, value in (
            ("task.reference", problem.reference),
            ("task.disturbance", problem.disturbance),
        )
    )
    given_reference = None if problem.reference is None else reference
    with located("law"):
        u = problem.law.first_input(u, given_reference, problem.dt)
    plant = plant.about(u)
    model = plant
    if problem.model is not None:
        with _for_design(problem, problem.model):
            model = _lift_model(scheme, problem.model, described, window, plant)
        model = model.about(u)
    with located("law"):
        rule = scheme.rule(problem.law, Context(model, plant, problem.dt, given_reference))
        limits = problem.law.input_limits
        bounds = limit_signals(limits, "input_limits", horizon, inputs, dtype) if limits else None
    if rule.coefficient_count:
        _require_coefficients_alone(problem)
    with located("filter"):
        Q = scheme.filter(problem.filter, window, inputs, problem.dt) if problem.filter else None
    noise = None
    if has_noise(problem):
        noise = as_signal(problem.noise, "task.noise", horizon, 0, outputs, dtype)
    band = None
    if uncertainty := band_of(problem):
        with located("uncertainty"):
            _require_provable(plant, rule)
            band = uncertainty.lift(described, plant.G, window)
    if problem.initial_error is None:
        offset = plant.offset(reference, disturbance)
    else:
        key = "task.initial_error"
        first = as_signal(problem.initial_error, key, horizon, window.shift, outputs, dtype)
        offset = plant.judged(reference - first) - plant.output(u)
        fault = fault.otherwise(fault_unless_finite(first))
        if problem.reference is None and problem.law.needs_output:
            cause = "is missing; this law needs the output, not only its error"
            raise InputError(cause, "task.reference")
    fault = (
        plant.fault.otherwise(fault)
        .otherwise(model.fault)
        .otherwise(fault_unless_finite(Q, reference, disturbance, u, noise, band and band.weight))
        .otherwise(rule.fault)
    )
    # In these cases the error need not end at zero, so it is the input that must settle.
    needs_input = (
        Q is not None or rule.has_leakage or plant.output_is_state or rule.coefficient_count
    )
    return LiftedProblem(
        plant=plant,
        rule=rule,
        Q=Q,
        reference=plant.judged(reference),
        offset=offset,
        initial_input=u,
        input_limits=bounds,
        noise=noise,
        tolerance=jnp.asarray(problem.tolerance, dtype),
        lam=jnp.asarray(problem.lam, dtype),
        fault=fault,
        redesign=None if model.linear else Redesign(problem.law, model, given_reference),
        band=band,
        scheme=scheme,
        window=window,
        dt=problem.dt,
        domain=problem.domain or ("input" if needs_input or outputs > inputs else "error"),
        norm=problem.norm,
        trials=problem.trials,
        seed=problem.seed,
        has_reference=problem.reference is not None or problem.initial_error is not None,
        given_as_response=described.is_measured,
    )


def lift(plant: System, horizon: int, shift: int | None = None) -> Operator:
    """The lifted plant: the operator G with y = G·u over one trial, from rest.

    It takes u(0 … N−1) to y(shift … shift+N−1). For a time-invariant plant with impulse
    response g, block (i, j) of its matrix is g(shift + i − j). Only `G.dense()` forms that matrix.

    Args:
        plant: An ilcjax, python-control or scipy.signal system.
        horizon: N, the number of samples in a trial.
        shift: The first output sample that is judged. By default, the plant's relative degree.

    Returns:
        G, of shape (N, outputs, inputs).

    Examples:
        >>> import ilcjax as ilc
        >>> G = ilc.lift(ilc.state_space(0.5, 1.0, 1.0), horizon=3)
        >>> G.dense().tolist()
        [[1.0, 0.0, 0.0], [0.5, 1.0, 0.0], [0.25, 0.5, 1.0]]
    """
    plant, horizon = as_plant(plant), as_count(horizon, "horizon", size_limits.HORIZON, least=1)
    return FROM_REST.plant(plant, own_window(plant, horizon, shift, float_type(plant))).G


def iteration_map(problem: Problem) -> Operator:
    """The operator M that takes one trial to the next. Learning converges if ρ(M) < 1.

    With G the lifted plant, L the law and Q the filter, the problem's `domain` picks one of two:

    - "error": M = I − G·L, which acts on the error. It leaves out Q and any input weight.
    - "input": M = Q·(I − L·G), which acts on the input's distance from its limit. An input weight
      or a `custom` law puts its own term in place of I.

    The default is "input" with a Q-filter, an input weight, a `custom` law, a descriptor plant, or
    more outputs than inputs. Limits are left out, and a nonlinear plant is linearised about the
    initial input.

    A `basis` law's map acts on its p coefficients, in coordinates whose length is ‖Ψθ‖. It has the
    shape (1, p, p).

    Args:
        problem: The plant, the law and the horizon. It needs no reference.

    Returns:
        M, of shape (N, outputs, outputs) or (N, inputs, inputs), for `rho`, `norm2` and the like.

    Examples:
        >>> import ilcjax as ilc
        >>> problem = ilc.Problem(ilc.state_space(0.5, 1.0, 1.0), ilc.laws.d(0.5), horizon=3)
        >>> ilc.iteration_map(problem).dense().tolist()
        [[0.5, 0.0, 0.0], [-0.25, 0.5, 0.0], [-0.125, -0.25, 0.5]]
    """
    return lift_problem(problem).iteration_map()


def _for_design(problem: Problem, model: Plant | None) -> AbstractContextManager[object]:
    """A context in which an untraced model is lifted to plain numbers, if the law can use them."""
    wanted = problem.law.factorises_model and model is not None and not is_traced(model)
    return constants_at_once() if wanted else nullcontext()


def _require_coefficients_alone(problem: Problem) -> None:
    """Refuse what cannot go with a law that learns coefficients."""
    if problem.filter is not None:
        raise InputError(
            'cannot go with a "basis" law: the filtered input would no longer be a combination of '
            "its functions; set law.change_weight to learn more cautiously",
            "filter",
        )
    if problem.domain == "error":
        cause = 'must be "input" for a "basis" law, whose map acts on the coefficients'
        raise InputError(cause, "analysis.domain")


def _require_provable(plant: LiftedPlant, rule: Rule) -> None:
    """Refuse a problem whose map over an error band cannot be bounded."""
    if not plant.linear or not plant.G.constant:
        kind = "varies with time" if plant.linear else "is nonlinear"
        raise InputError(f"needs a plant with a frequency response, but this one {kind}")
    if plant.output_is_state or rule.needs_states:
        raise InputError("says nothing of the plant's state, which this problem uses; give C")
    if rule.coefficient_count:
        raise InputError('cannot go with a "basis" law, whose map does not act along time')
    if rule.needs_experiment:
        raise InputError(
            "cannot go with a law that measures its own gradient, as that changes with the plant"
        )


def _lift_model(
    scheme: FromRest, model: Plant, plant: Plant, window: Window, lifted_plant: LiftedPlant
) -> LiftedPlant:
    """Lift the model over the plant's window. It may respond earlier than the plant does."""
    with located("model"):
        own = model.degree(window.horizon, window.dtype)
        if not is_traced(own):
            degree = min(int(own), window.degree)
        else:
            lower = model.least_degree < plant.least_degree
            degree = model.least_degree if lower else window.degree
        lifted = scheme.plant(model, window._replace(degree=degree))
        if lifted.G.shape != lifted_plant.G.shape:
            raise InputError(
                f"has {_channels(lifted)}, but the plant has {_channels(lifted_plant)}"
            )
    # A model's feedback loop may be unstable where the machine's is not. That is no fault: the
    # analysis shows whether the law still converges.
    code, detail = lifted.fault
    fault = Fault(jnp.where(code == Status.UNSTABLE_LOOP, 0, code), detail)
    fault = fault.otherwise(fault_if(own < degree, Status.WRONG_SHIFT, own))
    return dataclasses.replace(lifted, fault=fault)


def _channels(plant: LiftedPlant) -> str:
    _, outputs, inputs = plant.G.shape
    return f"{outputs} outputs and {inputs} inputs"
