"""Whether the corners of the box decide.

If M is affine in one parameter, ‖M‖₂ is convex in it, and so is largest at one of its two ends. If
that holds for each parameter in turn, the largest norm of the whole box is at a corner. It is read
from the code that computes M, and never guessed from values of M.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.engine import devices
from ilcjax.engine.job import Job
from ilcjax.engine.space import Values
from ilcjax.engine.template import ProblemTemplate, Structure
from ilcjax.operators import Operator
from ilcjax.verification.degrees import AFFINE, CONSTANT, Entries, follow


def not_shown_affine(job: Job, names: Sequence[str]) -> list[str]:
    """Those of these parameters in which M was not shown to be affine, on every plant and case."""
    doubted: set[str] = set()
    for structure in job.template.windows if names else ():
        nominal = {n: np.asarray(v, float) for n, v in job.template.traced_nominal.items()}
        with devices.float64_on(job.devices[0]):
            program = jax.make_jaxpr(partial(_claims, job.template, structure))(nominal)
        for name in set(names) - doubted:
            inputs = [
                Entries(np.full(nominal[other].shape, AFFINE if other == name else CONSTANT))
                for other in sorted(nominal)  # as JAX orders a dict
            ]
            try:
                fixed, *outputs = follow(program, inputs)
            except (LookupError, TypeError, ValueError, AttributeError):  # a later JAX's steps
                doubted.add(name)
                continue
            if fixed.highest > CONSTANT or any(one.highest > AFFINE for one in outputs):
                doubted.add(name)
    return [name for name in names if name in doubted]


def _claims(template: ProblemTemplate, structure: Structure, values: Values) -> list[Array]:
    """What must not change inside the box, such as the faults, and then what must be affine."""
    lifted = template.lifted(structure, values)
    fixed = [lifted.plant.fault.code, lifted.rule.fault.code]
    if lifted.rule.coefficient_count:  # its map is affine in G, but holds a test of round-off
        fixed += jax.tree.leaves(lifted.rule)
        operators = [lifted.plant.G]
    else:
        operators = [lifted.iteration_map()]
    # M leaves out the Markov parameters before the relative degree. If those are affine too, they
    # are zero everywhere because they are at the corners.
    plant, window = template.problem(structure, values).plant, lifted.window
    if plant.least_degree < window.degree:
        operators.append(plant.lift(window._replace(degree=plant.least_degree)).G)
    return [
        jnp.concatenate([jnp.ravel(part) for part in fixed], dtype=float),
        *map(_on_any_signal, operators),
    ]


def _on_any_signal(operator: Operator) -> Array:
    """No entry of the signal is zero, and the degrees take no notice of its values."""
    horizon, _, inputs = operator.shape
    return operator.apply(jnp.cos(jnp.ones((horizon, inputs))))
