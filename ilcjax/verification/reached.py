"""A concrete plant of an error band, and the ‖M‖₂ that it reaches.

That norm is a lower bound on the band's worst, as `robust_norm2` is an upper one. It comes from the
usual analysis of the plant's own matrices, and not from the search that proposed them.
"""

import dataclasses
from pathlib import Path

import numpy as np

from ilcjax.core import size_limits
from ilcjax.core.errors import InputError
from ilcjax.core.status import Status
from ilcjax.engine import one_sample
from ilcjax.files.models import encoded_model
from ilcjax.files.writing import deliver_together
from ilcjax.operators import Operator
from ilcjax.operators.round_off import white_noise
from ilcjax.plants.base import Plant, Window
from ilcjax.plants.feedback import Feedback
from ilcjax.plants.sampled import behind_chain
from ilcjax.plants.state_space import state_space
from ilcjax.plants.uncertainty import Uncertainty
from ilcjax.plants.weights import Constant
from ilcjax.problem.definition import Problem, band_of
from ilcjax.problem.lifting import LiftedProblem, lift_problem
from ilcjax.verification.band_errors import BandErrors, System, as_system, in_series
from ilcjax.verification.band_search import destabilising_errors, worst_error

_UNSTABLE_RADIUS = 1 + 1e-6  # clear of what the analysis of a loop puts down to round-off
_SAME_LAW = 1e-6  # the relative difference of two designs that counts as round-off
_NO_BAND = Uncertainty(Constant(0.0), True, "plant")


@dataclasses.dataclass(frozen=True, eq=False)
class ReachedPlant:
    """A plant of the error band, as a discrete state-space system.

    Attributes:
        A: Its state matrix.
        B: Its input matrix.
        C: Its output matrix.
        D: Its feedthrough.
        dt: The sample time, which is 1 if the problem has none.
        closed_loop: Whether it is the closed loop, from the learned signal to the output. If not,
            it is the plant itself, and any controller is still to be closed around it.
        unstable: Whether the feedback loop is unstable with it.
        model: The matrices, in the same form, on which a model-based law was designed.
        problem: The problem on this plant, with the same law and shift and with no band.
    """

    A: np.ndarray = dataclasses.field(repr=False)
    B: np.ndarray = dataclasses.field(repr=False)
    C: np.ndarray = dataclasses.field(repr=False)
    D: np.ndarray = dataclasses.field(repr=False)
    dt: float
    closed_loop: bool
    unstable: bool
    model: System | None = dataclasses.field(repr=False)
    problem: Problem = dataclasses.field(repr=False)

    def save(self, path: str | Path, model_path: str | Path | None = None) -> None:
        """Write a model file, which a study reads with `type = "state-space"`.

        Args:
            path: The plant's file, which ends in .mat, .npz or .json.
            model_path: A file for the law's model too. It is not written if the law has none.
        """
        systems = {Path(path): (self.A, self.B, self.C, self.D)}
        if model_path is not None and self.model is not None:
            systems[Path(model_path)] = self.model
        deliver_together(
            {
                file: encoded_model(file, dict(zip("ABCD", system)), self.dt)
                for file, system in systems.items()
            }
        )


def reach(problem: Problem, window: Window, own_norm: float) -> tuple[float, ReachedPlant] | None:
    """Search a problem's band for the plant with the largest ‖M‖₂. JAX must be in float64.

    Args:
        problem: It has plain numbers, and its own status is ok.
        window: The samples of its trial.
        own_norm: Its ‖M‖₂.

    Returns:
        The plant's norm, which is infinite if its loop is unstable, and the plant. None if there is
        no band, or the plant has too many states, or its norm cannot be confirmed.
    """
    lifted = lift_problem(problem, window)
    if lifted.band is None:
        return None
    errors = BandErrors(lifted.band.weight, _least_delay(problem, lifted))
    feedback = _matrices_of(lifted.band.feedback)

    def is_unstable(error: System) -> bool:
        if feedback is None:
            return False
        poles = np.linalg.eigvals(_fed_back(error, feedback)[0])
        return bool(np.abs(poles).max(initial=0) > _UNSTABLE_RADIUS)

    with np.errstate(all="ignore"):
        suspects = [] if feedback is None else destabilising_errors(feedback, errors)
        error = next(filter(is_unstable, map(errors.realised, suspects)), None)
        error = error or errors.realised(worst_error(lifted, errors))
    plant = _with_error(problem, lifted, error, is_unstable(error))
    if plant is None:
        return None
    if plant.unstable:
        return np.inf, plant
    changed = _with_same_law(lifted, plant.problem, None)
    row = None if changed is None else one_sample.columns(changed, ("norm2",))
    if row is None or row["status"][0] != Status.OK:
        return None
    if row["norm2"][0] >= own_norm:
        return float(row["norm2"][0]), plant
    # The search can miss a narrow peak of the nominal map, whose plant lies in the band too.
    outputs, inputs = error[3].shape
    none = np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0)), 0 * error[3]
    plant = _with_error(problem, lifted, none, False)
    return None if plant is None else (own_norm, plant)


def _least_delay(problem: Problem, lifted: LiftedProblem) -> int:
    """An absolute error can respond before the plant does. Some laws do not allow that."""
    band, window = band_of(problem), lifted.window
    if band is None or band.is_relative or not (window.degree and problem.law.is_model_based):
        return 0
    apart = dataclasses.replace(problem, model=problem.model or problem.plant, uncertainty=_NO_BAND)
    return 0 if _with_same_law(lifted, apart, window._replace(degree=0)) else window.degree


def _with_same_law(
    lifted: LiftedProblem, changed: Problem, window: Window | None
) -> LiftedProblem | None:
    """Lift a changed problem. None if that refuses the law, or designs another one."""
    try:
        other = lift_problem(changed, window, np.float64)
    except InputError:
        return None
    if not changed.law.is_model_based:
        return other
    noise = white_noise(lifted.rule.L)
    ours, theirs = (np.asarray(one.rule.L.apply(noise)) for one in (lifted, other))
    return other if np.abs(ours - theirs).max() <= _SAME_LAW * np.abs(ours).max() else None


def _with_error(
    problem: Problem, lifted: LiftedProblem, error: System, unstable: bool
) -> ReachedPlant | None:
    """The plant with this error, if it has a state-space form that a study can read."""
    band, stated, window = lifted.band, band_of(problem), lifted.window
    assert band is not None and stated is not None
    nominal, model = problem.plant, problem.model or problem.plant
    needs_model = problem.law.is_model_based
    # A measured loop holds no model of the plant alone, so there the closed loop is given.
    is_opened = band.feedback is not None and isinstance(nominal, Feedback)
    is_opened = is_opened and (isinstance(model, Feedback) or not needs_model)

    def matrices(system: Plant) -> System | None:
        if is_opened and isinstance(system, Feedback):
            system = system.plant.with_sample_time(problem.dt)
        return _sampled(system, window)

    P = matrices(nominal)
    if P is None:
        return None
    scales, feedback = stated.is_relative, _matrices_of(band.feedback)
    if feedback is not None and not is_opened:
        scales = band.scales_plant or band.extra < window.shift  # as then X is the plant
        X, Y = None if scales else _matrices_of(band.to_output), _matrices_of(band.from_input)
        error = in_series(*filter(None, (X, _fed_back(error, feedback), Y)))
    A, B, C, D = error
    if scales:
        A, B, C, D = in_series(P, (A, B, C, D + np.eye(len(D))))
    else:
        A = np.block([[P[0], np.zeros((len(P[0]), len(A)))], [np.zeros((len(A), len(P[0]))), A]])
        B, C, D = np.vstack([P[1], B]), np.hstack([P[2], C]), P[3] + D
    controller_states = len(feedback[0]) - len(P[0]) if feedback and is_opened else 0
    if len(A) + controller_states > size_limits.ORDER:
        return None
    A, B, C, D = _with_a_state((A, B, C, D))
    plant: Plant = state_space(A, B, C, D, dt=problem.dt)
    if is_opened:
        plant = dataclasses.replace(nominal, plant=plant)  # type: ignore[type-var]
    changed = dataclasses.replace(
        problem,
        plant=plant,
        model=model,
        shift=window.shift,
        domain=lifted.domain,
        uncertainty=_NO_BAND,
    )
    closed_loop = not is_opened and (band.feedback is not None or nominal.margins() is not None)
    designed_on = matrices(model) if needs_model else None
    designed_on = designed_on and _with_a_state(designed_on)
    return ReachedPlant(A, B, C, D, problem.dt or 1.0, closed_loop, unstable, designed_on, changed)


def _sampled(plant: Plant, window: Window) -> System | None:
    """A time-invariant plant's matrices, with its delay as states."""
    if plant.linear_form is None:
        return None
    try:
        system = plant.linear_form.discrete(window.span, window.dtype)
        if system.delay:
            system = behind_chain(system, system.delay, system.delay)
    except InputError:  # its taps or its delay would make too many states
        return None
    return as_system(system.matrices) if max(map(np.ndim, system.matrices)) == 2 else None


def _matrices_of(path: Operator | None) -> System | None:
    """Those of one of a loop's paths, which are all state-space systems."""
    if path is None:
        return None
    system = path.state_space()
    assert system is not None
    return as_system((system.A, system.B, system.C, system.D))


def _fed_back(error: System, feedback: System) -> System:
    """V·(I − E·V)⁻¹, from V and E."""
    (A, B, C, D), (Ae, Be, Ce, De) = error, feedback
    # The signal that enters V, and then the one that leaves it, from both states and the input.
    entering = np.linalg.solve(np.eye(len(De)) - De @ D, np.hstack([De @ C, Ce, np.eye(len(De))]))
    leaving = D @ entering
    leaving[:, : len(A)] += C
    steps, order = np.vstack([B @ entering, Be @ leaving]), len(A) + len(Ae)
    steps[: len(A), : len(A)] += A
    steps[len(A) :, len(A) : order] += Ae
    return steps[:, :order], steps[:, order:], leaving[:, :order], leaving[:, order:]


def _with_a_state(system: System) -> System:
    """The same system, with an idle state if it has none, since a model file needs an A."""
    A, _, _, D = system
    if len(A):
        return system
    return np.zeros((1, 1)), np.zeros((1, D.shape[1])), np.zeros((len(D), 1)), D
