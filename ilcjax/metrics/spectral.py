"""One sample's norm and spectral radius, each by the cheapest way that its map allows."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis import look_ahead, methods
from ilcjax.analysis.batching import in_groups
from ilcjax.analysis.methods import Method
from ilcjax.analysis.norm2 import contraction_margin, near_one_as_one, norm2
from ilcjax.analysis.radius import block_radius, radius_and_proof
from ilcjax.analysis.weighted import matrix_norm
from ilcjax.core.matrices import pseudo_inverse
from ilcjax.core.pytrees import in_float32
from ilcjax.operators import Operator
from ilcjax.problem.lifting import LiftedProblem

# Where the radius comes from: a causal map's diagonal blocks, a symmetric map's norm, a constant
# map's Fourier form, or else the lifted matrix on the host.
Route = Literal["none", "diagonal", "norm", "fourier", "host"]

CONVERGENCE = frozenset({"rho", "converges", "region", "error_limit"})


def route(lifted: LiftedProblem, M: Operator, wanted: tuple[str, ...]) -> Route:
    if not (CONVERGENCE | {"rho_bound"}) & set(wanted):
        return "none"
    if M.causal:
        return "diagonal"
    if lifted.symmetric:
        return "norm"
    return "fourier" if methods.has_fast_radius(M) else "host"


def needs_value(way: Route, wanted: tuple[str, ...]) -> bool:
    """Whether the norm itself is needed, and not only its side of 1."""
    asked = bool({"norm2", "never_grows"} & set(wanted))
    return asked or way == "norm" or ("rho_bound" in wanted and way != "diagonal")


def needs_side(way: Route, wanted: tuple[str, ...]) -> bool:
    asked = bool({"monotonic", "region", "norm2", "never_grows"} & set(wanted))
    return asked or way not in ("none", "diagonal")


def first_pass(lifted: LiftedProblem, wanted: tuple[str, ...], single: bool) -> dict[str, Array]:
    """`margin` is positive if the map is monotonic, and `proof` is a proven verdict on rho."""
    M = lifted.iteration_map()
    way = route(lifted, M, wanted)
    if way == "fourier":
        return in_groups(partial(_by_fourier, wanted=wanted), 1)(M)
    found = norms(M, way, wanted, single=single and way != "norm")
    if lifted.symmetric and not M.causal and "margin" in found:
        found["shrinks"] = _shrinks_by_theorem(lifted)
    if way == "diagonal":
        found["rho"] = block_radius(M.diagonal())
    if way == "diagonal" and "rho_bound" in wanted:
        # As r falls to zero, the weighted map tends to its diagonal blocks.
        found["rho_bound"] = jnp.maximum(matrix_norm(M.diagonal(), "2").max(), found["rho"])
    return found


def norms(
    M: Operator,
    way: Route,
    wanted: tuple[str, ...],
    method: Method | None = None,
    single: bool = False,
) -> dict[str, Array]:
    """With `single` the value is in float32, and the side of 1 is not."""
    found = {}
    if needs_value(way, wanted):
        lowered = in_float32(M) if single else M
        found["norm2"] = _measure(norm2, lowered, method, methods.BISECTION_STEPS).astype(M.dtype)
    if "norm2" in found and not single:
        found["margin"] = 1 - found["norm2"]
    elif needs_side(way, wanted):
        found["margin"] = _measure(contraction_margin, M, method, 1)
    return found


def second_opinion(
    M: Operator, way: Route, wanted: tuple[str, ...], method: Method
) -> dict[str, Array]:
    """As `norms`, for one sample. The side of 1 may be sure where the eighth digit is not."""
    found = norms(M, way, wanted, method)
    if "norm2" in found:
        unsure, margin = jnp.isnan(found["norm2"]), found["margin"]
        found["margin"] = jax.lax.cond(
            unsure, lambda: contraction_margin(M, method), lambda: margin
        )
    return found


def _shrinks_by_theorem(lifted: LiftedProblem) -> Array:
    """A causal G has full rank if its diagonal blocks have, however small its singular values."""
    G = lifted.plant.G
    _, outputs, inputs = G.shape
    if lifted.window.shift < lifted.window.degree:
        return jnp.array(False)  # the diagonal is then zero, or round-off
    if not G.causal or (outputs > inputs if lifted.domain == "error" else inputs > outputs):
        return jnp.array(False)

    def is_contraction(operator: Operator) -> Array:
        return _measure(contraction_margin, operator, None, 1) > 0

    return pseudo_inverse(G.diagonal())[1].all() & lifted.rule.shrinks(G, is_contraction)


def _by_fourier(M: Operator, wanted: tuple[str, ...]) -> dict[str, Array]:
    search: look_ahead.Search = "for-verdict" if CONVERGENCE & set(wanted) else "never"
    sharp = needs_value("fourier", wanted)
    figures = look_ahead.norm_and_radius(
        jax.lax.stop_gradient(M),
        sharp_norm=sharp,
        sharp_bound="rho_bound" in wanted,
        search="always" if "rho" in wanted else search,
    )
    rho, proof = radius_and_proof(figures)
    found = {"rho": rho, "proof": proof, "rho_bound": figures.bound, "rate": figures.rate}
    found |= {"eigenvalue": figures.eigenvalue, "error": figures.error, "margin": 1 - figures.norm}
    return found | ({"norm2": near_one_as_one(figures.norm)} if sharp else {})


def _measure(
    function: Callable[[Operator, Method], Array], M: Operator, method: Method | None, tests: int
) -> Array:
    chosen = method or methods.choose(M, tests)
    if chosen == "chandrasekhar":
        return function(M, chosen)
    return in_groups(lambda M: function(M, chosen), methods.group_size(M, chosen))(M)
