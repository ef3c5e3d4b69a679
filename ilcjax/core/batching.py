"""Loops over the samples of a batch and over time, where JAX's plain ones would be slow.

- `in_groups` limits how many samples `vmap` takes at once on a CPU.
- `map_sharing` is `lax.map`, with the work that all its turns share done only once.
- `scan_steps` and `time_scan` are `lax.scan`, unrolled on a GPU.
- `in_lockstep` gathers the evaluations that several searches need into one batch.

On a GPU each iteration of a loop launches at least one kernel, and passes the state through memory.
When the loop is unrolled, consecutive steps can share a kernel, and the state stays in its
registers. That works only for *fusible* steps: elementwise arithmetic, with each number in a
variable of its own. On a CPU no loop is unrolled here.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from operator import itemgetter
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from ilcjax.core.aliases import NumericArray, PyTree
from ilcjax.core.devices import on_cpu

Result = TypeVar("Result")
Carry = TypeVar("Carry")
Output = TypeVar("Output")
Question = TypeVar("Question")
Answer = TypeVar("Answer")

# The most steps, and the most multiplications, in one iteration of an unrolled loop. More would
# save few launches, and the time to compile grows with them.
_MOST_STEPS, _MOST_PRODUCTS = 40, 500
# Steps that are left over need a second loop, which is compiled too. Such an unrolling is chosen
# only if it has fewer iterations, by this factor, than one that divides the length exactly.
_REMAINDER_PENALTY = 1.3
# The most steps in one iteration if they are matrix products. Those do not fuse, but they share
# the kernels that run the loop itself.
_MATRIX_STEPS = 8


def in_groups(function: Callable[..., Result], size: int) -> Callable[..., Result]:
    """Wrap a function of a pytree, so that vmap on a CPU gives it `size` samples at a time.

    Plain vmap does each operation for the whole batch before the next, so a large batch overflows
    the cache. It also runs both sides of every branch, and every loop until its slowest sample
    ends. Groups avoid the first cost, and a size of 1 avoids all three. Whatever the whole batch
    shares, such as a fixed model's factorisation, is still computed only once.
    """
    if not on_cpu():
        return function
    # The lambda hides any default arguments, which JAX would pass to the rule below.
    wrapped = jax.custom_batching.custom_vmap(lambda argument: function(argument))

    @wrapped.def_vmap
    def _(count: int, batched: PyTree, argument: PyTree) -> tuple[Result, PyTree]:
        leaves, structure = jax.tree.flatten(argument)
        flags = jax.tree.leaves(batched)

        def one_sample(varying: list[Array | None]) -> Result:
            merged = [old if new is None else new for new, old in zip(varying, leaves)]
            return function(jax.tree.unflatten(structure, merged))

        varying = [leaf if flag else None for leaf, flag in zip(leaves, flags)]
        if size == 1:
            result = map_sharing(one_sample, varying)
        else:
            result = jax.lax.map(one_sample, varying, batch_size=min(size, count))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def map_sharing(function: Callable[..., Result], inputs: PyTree) -> Result:
    """`lax.map`, with every operation that does not depend on the input moved before the loop.

    That is loop-invariant code motion, which XLA does not do on a CPU. A call, a branch or an inner
    loop counts as one operation.
    """
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(one)
    program = traced.jaxpr

    def read(known: dict[Var, Array], name: Var | Literal) -> Array:
        return cast(Array, name.val) if isinstance(name, Literal) else known[name]

    def run(equation: JaxprEqn, known: dict[Var, Array]) -> None:
        primitive, operands = equation.primitive, [read(known, name) for name in equation.invars]
        with equation.ctx.manager:
            results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        known.update(zip(equation.outvars, results if primitive.multiple_results else [results]))

    shared, in_loop = dict(zip(program.constvars, traced.consts)), []
    for equation in program.eqns:
        is_shared = all(isinstance(name, Literal) or name in shared for name in equation.invars)
        if is_shared and not equation.effects:
            run(equation, shared)
        else:
            in_loop.append(equation)

    def turn(leaves: list[Array]) -> list[Array]:
        known = shared | dict(zip(program.invars, leaves))
        for equation in in_loop:
            run(equation, known)
        return [read(known, name) for name in program.outvars]

    results = jax.lax.map(turn, jax.tree.leaves(inputs))
    return cast(Result, jax.tree.unflatten(jax.tree.structure(shapes), results))


def scan_steps(
    step: Callable[..., tuple[Carry, Output]],
    carry: Carry,
    inputs: PyTree,
    length: int,
    products: int | None,
    reverse: bool = False,
) -> tuple[Carry, Output]:
    """`lax.scan`, unrolled on a GPU so that several steps share a kernel.

    Args:
        step: Takes the carry and one step's inputs, and returns the next carry and the outputs.
        carry: The initial carry.
        inputs: Arrays with time as their first axis.
        length: The number of steps.
        products: The number of multiplications in a step, or None if it is not fusible.
        reverse: Whether to run from the last step to the first.

    Returns:
        The last carry, and the outputs stacked in order of time.
    """
    most = min(_MOST_PRODUCTS // products, _MOST_STEPS) if products else 1
    factor = _unroll_factor(most, length)
    if factor == 1:
        return jax.lax.scan(step, carry, inputs, length, reverse)
    step = jax.jit(step)  # so that it is traced only once
    # Each loop is (start, stop, steps in an iteration). A second one takes the remainder.
    divisible = length - length % factor
    loops = [(0, divisible, factor)]
    if divisible < length:
        loops.append((divisible, length, 1))
    if reverse:
        loops.reverse()
    outputs: list[Output] = []
    for start, stop, size in loops:
        part = jax.tree.map(itemgetter(slice(start, stop)), inputs)
        carry, output = _unrolled_scan(step, carry, part, (stop - start) // size, size, reverse)
        outputs.append(output)
    if reverse:
        outputs.reverse()
    return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), *outputs)


def _unrolled_scan(
    step: Callable[..., tuple[Carry, Output]],
    carry: Carry,
    inputs: PyTree,
    iterations: int,
    size: int,
    reverse: bool,
) -> tuple[Carry, Output]:
    """A scan with `size` steps in each of its iterations."""

    def iteration(carry: Carry, rows: PyTree) -> tuple[Carry, Output]:
        now = jax.tree.map(lambda row, x: row.reshape(size, *x.shape[1:]), rows, inputs)
        outputs = {}
        for index in sorted(range(size), reverse=reverse):
            carry, outputs[index] = step(carry, jax.tree.map(itemgetter(index), now))
        # Without the barrier, as with `lax.scan`'s own unrolling, XLA splits the kernel again.
        carry, in_order = jax.lax.optimization_barrier((carry, [outputs[i] for i in range(size)]))
        return carry, jax.tree.map(lambda *leaves: jnp.stack(leaves), *in_order)

    # The inputs are flattened. With more axes XLA may transpose them inside the loop, which also
    # splits the kernel.
    rows = jax.tree.map(lambda x: x.reshape(iterations, x.size // iterations), inputs)
    carry, outputs = jax.lax.scan(iteration, carry, rows, iterations, reverse)
    return carry, jax.tree.map(lambda y: y.reshape(iterations * size, *y.shape[2:]), outputs)


def _unroll_factor(most: int, length: int) -> int:
    """The number of steps in an iteration, up to `most`, that gives the fewest iterations."""
    if on_cpu():
        return 1

    def cost(factor: int) -> float:
        iterations, remainder = divmod(length, factor)
        return _REMAINDER_PENALTY * (iterations + remainder) if remainder else iterations

    return min(range(1, most + 1), key=cost, default=1)


def time_scan(
    step: Callable[..., tuple[Carry, Output]],
    carry: Carry,
    matrices: Sequence[NumericArray],
    horizon: int,
    reverse: bool = False,
) -> tuple[Carry, Output]:
    """Run `carry, output = step(carry, *matrices)` for each time step, as `lax.scan` does.

    A matrix with three axes is indexed by time, and one with two is the same at every step.
    The result is the last carry, and the outputs stacked in order of time.
    """
    varying = [matrix if matrix.ndim == 3 else None for matrix in matrices]

    def body(state: Carry, current: Sequence[NumericArray | None]) -> tuple[Carry, Output]:
        return step(state, *(old if new is None else new for new, old in zip(current, matrices)))

    return jax.lax.scan(
        body, carry, varying, horizon, reverse, _unroll_factor(_MATRIX_STEPS, horizon)
    )


def in_lockstep(
    searches: Sequence[Generator[Question, Answer, Result]],
    answer: Callable[[dict[int, Question]], Iterable[Answer]],
) -> list[Result]:
    """Run several searches side by side, and answer each round of their questions in one call.

    Args:
        searches: Generators. Each yields a question, such as a point to evaluate, and is sent the
            answer. It must ask at least once.
        answer: Takes the open questions, by the index of their search, and answers them in order.

    Returns:
        What each search returns.
    """
    asked = {index: next(search) for index, search in enumerate(searches)}
    results = {}
    while asked:
        for index, reply in zip(list(asked), answer(dict(asked))):
            try:
                asked[index] = searches[index].send(reply)
            except StopIteration as finished:
                results[index] = finished.value
                del asked[index]
    return [results[index] for index in range(len(searches))]
