"""The error that a noisy trial has on average, √E‖e‖₂², which no seed affects.

Noise nⱼ is new in each trial j, so it is independent of all before it. For a linear update,

    E‖e_K‖² = ‖ē_K‖² + ‖σ‖² + Σⱼ ‖G·Mʲ·Q·L·diag(σ)‖_F²,    j = 0 … K − 1,

where ē_K is the error without noise and M is the input map. A squared Frobenius norm is the sum of
‖·v‖² over unit pulses v, and one simulation gives a pulse's terms for every j. On a long trial the
pulses are put together in *combs*, with fixed random signs. The products of two pulses' responses
then average to zero, and are small to begin with, as the pulses are far apart.

Any other problem is simulated with fixed draws of noise, each also with its sign reversed. That
cancels the terms of first order in the noise, which would be most of the scatter.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.core.matrices import signal_norm
from ilcjax.problem.lifting import LiftedProblem
from ilcjax.problem.trials import next_input, perform, require_trials

# The combs, or the pairs of draws, have about this many samples together. If noise is learned over
# a share b of all frequencies, its energy is then found to about √(2/(b·2048)), or better.
_PROBED_SAMPLES = 2048
_LEAST_PROBES = 4
_MOST_PAIRS = 32  # each may be an optimisation in every trial


def probe_count(horizon: int) -> int:
    """The number of combs for each output. Up to a horizon of 45, each is a single pulse."""
    return min(max(-(-_PROBED_SAMPLES // horizon), _LEAST_PROBES), horizon)


def expected_initial_error(lifted: LiftedProblem) -> Array:
    """√E‖e‖₂² in trial 0."""
    return _with_own_noise(lifted, signal_norm(lifted.error(lifted.output(lifted.initial_input))))


def expected_final_error(lifted: LiftedProblem) -> Array:
    """√E‖e‖₂² in the last trial, as it is measured. It is infinite if a trial fails."""
    rule = lifted.rule
    is_special = rule.coefficient_count or rule.is_constrained or rule.needs_experiment
    if lifted.noise is None:
        found = _final_error(lifted, 0)
    elif lifted.has_only("Q", "noise") and not (is_special or rule.needs_states):
        quiet = _final_error(dataclasses.replace(lifted, noise=None), 0)
        found = signal_norm(jnp.append(_learned_noise(lifted, lifted.noise).ravel(), quiet))
    else:
        found = _over_draws(lifted, lifted.noise)
    return jnp.where(jnp.isnan(found), jnp.inf, _with_own_noise(lifted, found))


def _with_own_noise(lifted: LiftedProblem, norm: Array) -> Array:
    return norm if lifted.noise is None else signal_norm(jnp.append(lifted.noise.ravel(), norm))


def _final_error(lifted: LiftedProblem, draw: int | Array) -> Array:
    """‖e‖₂ in the last trial, without that trial's own noise. Each draw has other noise."""
    count = require_trials(lifted)

    def step(u: Array, index: Array) -> tuple[Array, None]:
        return next_input(lifted, perform(lifted, u, draw * count + index)), None

    u, _ = jax.lax.scan(jax.checkpoint(step), lifted.initial_input, jnp.arange(count))
    return signal_norm(lifted.error(lifted.output(u)))


def _learned_noise(lifted: LiftedProblem, noise: Array) -> Array:
    """‖G·Mʲ·Q·L·diag(σ)·v‖₂ for each comb v and each j."""
    horizon, outputs = noise.shape
    count, G, M = probe_count(horizon), lifted.plant.G, lifted.iteration_map("input")
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (horizon, 1)).astype(noise.dtype)
    # Each sample of each output belongs to one comb.
    owners = (np.arange(horizon)[:, None] % count) * outputs + np.arange(outputs)

    def step(u: Array, _: None) -> tuple[Array, Array]:
        return M.apply(u), signal_norm(G.apply(u))

    def of_comb(comb: Array) -> Array:
        u = lifted.rule.L.apply(jnp.where(owners == comb, signs * noise, 0))
        u = u if lifted.Q is None else lifted.Q.apply(u)
        return jax.lax.scan(jax.checkpoint(step), u, length=require_trials(lifted))[1]

    return jax.vmap(of_comb)(jnp.arange(count * outputs))


def _over_draws(lifted: LiftedProblem, noise: Array) -> Array:
    """The root mean square of `_final_error`."""
    pairs = min(max(-(-_PROBED_SAMPLES // len(noise)), _LEAST_PROBES), _MOST_PAIRS)

    def of_run(run: Array) -> Array:
        signed = jnp.where(run % 2, -noise, noise)
        return _final_error(dataclasses.replace(lifted, noise=signed, seed=0), run // 2)

    return signal_norm(jax.lax.map(of_run, jnp.arange(2 * pairs))) / (2 * pairs) ** 0.5
