"""Two kinds of trouble that come from a trial's edges, and the notes that explain them.

1. A filter that looks ahead reads zeros past the trial's end, and pulls the input towards them.
   That spoils a move that ends away from zero.
2. A constant map differs from its frequency response only near the trial's two ends. So if ‖M‖₂ is
   far above the peak of that response, the input that it magnifies most lies at an end.

The evidence is plain numbers, from two pure JAX functions. `edge_evidence` is quick to compile, and
is always wanted. `growth_evidence` is wanted only if `may_grow_at_edges` says so.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.core.aliases import Scalar
from ilcjax.core.matrices import signal_norm
from ilcjax.metrics import frequency_response
from ilcjax.metrics.history import History
from ilcjax.operators import Operator
from ilcjax.operators.uncertainty import white_noise
from ilcjax.problem.lifting import LiftedProblem

_DROOP = 0.02  # Q has changed a constant input where it is off by more than this
_AWAY_FROM_ZERO = 0.1  # as a share of the largest input
_GATHERED = 0.5  # the share of ‖e‖₂² that the last samples must hold
_FAR_RATIO, _FAR_MARGIN = 1.2, 0.02  # a norm is far above a peak if it is over ratio·peak + margin
_ROUGH_FREQUENCIES = 200
_ITERATIONS = 60
_MOST = 0.9  # the share of a signal's energy that shows where it lies


def diagnose(
    call: Callable[..., Mapping[str, Scalar]],
    lifted: LiftedProblem,
    norm: float,
    trials: History | None,
) -> list[str]:
    """The notes for one sample.

    Args:
        call: `call(name, function, *arrays)` compiles and runs `function(sample, *arrays)`.
        lifted: The sample, of which only the shapes are read.
        norm: ‖M‖₂, or NaN if it is not known.
        trials: Its trials, if it has any.

    Returns:
        Sentences for the user. Most samples have none.
    """
    if np.isnan(norm) and (trials is None or lifted.Q is None):
        return []  # neither diagnosis can be made, so nothing is compiled
    u, e = np.zeros(lifted.initial_input.shape), np.zeros(lifted.reference.shape)
    if trials is not None:
        u, e = np.asarray(trials.u), np.asarray(trials.errors[-1])
    found = dict(call("edges", edge_evidence, np.asarray(norm, float), u, e))
    if may_grow_at_edges(found):
        found |= call("growth at edges", growth_evidence)
    return edge_notes(found)


def edge_evidence(lifted: LiftedProblem, norm: Array, u: Array, e: Array) -> dict[str, Array]:
    """The numbers for the first diagnosis, and those that say whether the second is worth making.

    Args:
        lifted: One sample.
        norm: ‖M‖₂, or NaN if it is not known.
        u: The last trial's input, of shape (N, inputs). Zeros if there were no trials.
        e: Its error, of shape (N, outputs).

    Returns:
        Scalars by name, for `may_grow_at_edges` and `edge_notes`.
    """
    found = {"norm": jnp.asarray(norm), "horizon": jnp.asarray(len(u))}
    if lifted.Q is not None and not lifted.Q.causal:
        found |= _end_of_move(lifted.Q, u, e)
    M = lifted.iteration_map()
    if M.constant and not M.causal:  # a causal map's norm is never above its peak
        found["rough_peak"] = _rough_peak(M)
    return found


def may_grow_at_edges(evidence: Mapping[str, Scalar]) -> bool:
    """Whether `growth_evidence` could lead to a note."""
    return _far_above(float(evidence["norm"]), float(evidence.get("rough_peak", np.nan)))


def growth_evidence(lifted: LiftedProblem) -> dict[str, Array]:
    """The map's true peak over frequency, and where its top right singular vector lies.

    Args:
        lifted: One sample, with a constant map.

    Returns:
        `peak`; `start_share`, the share of the vector's energy in the trial's first half; and
        `start_samples` and `end_samples`, how many at each end hold most of their half's energy.
    """
    M = lifted.iteration_map().pruned()

    # All but a few singular values are below the peak, so a norm far above it soon stands out.
    def iterate(_: int, v: Array) -> Array:
        image = M.apply_transpose(M.apply(v))
        return image / signal_norm(image)

    energy = (jax.lax.fori_loop(0, _ITERATIONS, iterate, white_noise(M)) ** 2).sum(1)
    start, end = jnp.split(energy, [len(energy) // 2])

    def samples(half: Array) -> Array:
        return (jnp.cumsum(half) < _MOST * half.sum()).sum() + 1

    return {
        "peak": frequency_response.peak(lifted)[0],
        "start_share": start.sum(),
        "start_samples": samples(start),
        "end_samples": samples(end[::-1]),
    }


def edge_notes(evidence: Mapping[str, Scalar]) -> list[str]:
    """The notes, from `edge_evidence` and, if it was computed, `growth_evidence`."""
    numbers = {name: float(value) for name, value in evidence.items()}
    notes = []
    if numbers.get("end_level", 0) > _AWAY_FROM_ZERO and numbers["end_error"] > _GATHERED:
        notes.append(
            "The Q-filter spoils the end of the move: it takes the input as zero after the trial, "
            f"though it ends away from zero. {numbers['end_error']:.0%} of the last trial's "
            f"squared error is in {_samples('last', numbers['end_window'])}. "
            'Give the filter padding = "even" or "filtfilt", with zero_phase.'
        )
    if _far_above(numbers["norm"], numbers.get("peak", np.nan)):
        notes.append(
            f"‖M‖₂ = {numbers['norm']:.3g} is far above the peak over frequency, "
            f"{numbers['peak']:.3g}. The trial's edges are the cause, and no frequency response "
            f"shows them: the signal that M magnifies most lies {_place(numbers)}."
        )
    return notes


def _end_of_move(Q: Operator, u: Array, e: Array) -> dict[str, Array]:
    """The level at which the input would end, and the share of the error in the last samples.

    The level is zero if Q keeps a constant up to the end, as a padded filter does.
    """
    horizon = len(u)
    to_go = jnp.arange(horizon, dtype=u.dtype)[::-1, None] + jnp.zeros_like(u)
    held, sloping = jnp.unstack(Q.apply(jnp.stack([jnp.ones_like(u), to_go], -1)), axis=-1)
    spoilt = (jnp.abs(held - held[horizon // 2]) > _DROOP) & (to_go < horizon // 2)
    reach = jnp.where(spoilt, to_go + 1, 0).max()
    # The filter has already pulled the input's end to zero. So that end is fitted with what the
    # filter makes of a straight line, level + slope·(samples to go).
    near = to_go < jnp.maximum(reach, 3)
    sloping = jnp.where(near, sloping, 0)
    held = jnp.where(near, held - sloping * _share(held * sloping * near, sloping**2), 0)
    level = jnp.abs(_share(held * u, held**2)) / jnp.abs(u).max(0)
    window = jnp.minimum(2 * reach, horizon // 4)
    late = jnp.where(to_go[:, :1] < window, e, 0)
    return {
        "end_level": jnp.where(spoilt[-1] & jnp.isfinite(level), level, 0).max(),
        "end_window": window,
        "end_error": (signal_norm(late) / signal_norm(e)) ** 2,
    }


def _share(part: Array, whole: Array) -> Array:
    return part.sum(0, keepdims=True) / whole.sum(0, keepdims=True)


def _rough_peak(M: Operator) -> Array:
    """A lower bound on `frequency_bound`: the longest column of the response, on a fixed grid."""
    angles = np.geomspace(1e-3, 3.1, _ROUGH_FREQUENCIES)
    response = M.response(jnp.exp(1j * jnp.asarray(angles, M.dtype)))
    return jnp.nanmax(jnp.linalg.norm(response, axis=1))


def _far_above(norm: float, peak: float) -> bool:
    return _FAR_RATIO * peak + _FAR_MARGIN < norm < np.inf


def _place(numbers: Mapping[str, float]) -> str:
    horizon, first, last = (int(numbers[k]) for k in ("horizon", "start_samples", "end_samples"))
    start = f"at the start, in {_samples('first', first)} ({_span(0, first)})"
    end = f"at the end, in {_samples('last', last)} ({_span(horizon - last, last)})"
    if numbers["start_share"] > _MOST:
        return start
    return end if numbers["start_share"] < 1 - _MOST else f"{start}, and {end}"


def _samples(which: str, count: float) -> str:
    return f"the {which} sample" if count == 1 else f"the {which} {count:.0f} samples"


def _span(first: int, count: int) -> str:
    return f"n = {first}" if count == 1 else f"n = {first} to {first + count - 1}"
