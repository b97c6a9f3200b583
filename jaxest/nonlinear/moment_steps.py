"""The extended filter between readings in discrete time: x <- step(x), and P <- F P F' + Q.

As in the engine, the filter's state is x and then the input states, of which the first are the
distance of f[k] from its centre. So a sensor may feel the input, and the input may be a `Matern`.
"""

from collections.abc import Callable
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._compat.tracing import reversible_while_loop
from ..engine import sampled_filter
from ..model.discrete import SteppedSystem
from ..model.matern import Matern, shaping_filter
from ..model.problem import Problem
from ..numerics.batched import matvec
from ..numerics.indexing import pad
from ..numerics.loops import if_needed, typed_like
from ..numerics.settings import with_own_settings
from ..runtime.results import RESULTS, first_failure
from .dynamics import input_intensity, next_state
from .moment_equations import Flow

_MOST_STEPS = 16**5  # between two nodes, for a derivative

_Progress: TypeAlias = tuple[Int[Array, ""], Flow]  # the number of the next step, and the flow


class AugmentedMap(eqx.Module):
    """One step of x and the input states. It has the filter's part of a `VectorField`."""

    problem: Problem
    input_filter: tuple[Float[Array, "p p"], Float[Array, "p p"]] | None  # F and Q of a `Matern`

    def __init__(self, problem: Problem) -> None:
        self.problem, self.input_filter = problem, None
        system = cast(SteppedSystem, problem.system)
        if isinstance(V := getattr(problem.prior, "V", None), Matern) and system.input_size:
            A, W, _ = shaping_filter(V, system.input_size)
            self.input_filter = sampled_filter(A, W, system.dt)

    @property
    def ts(self) -> Float[Array, " 0"]:
        """Its breakpoints: nothing happens between steps."""
        return jnp.zeros(0)

    def result(self, failed: Bool[ArrayLike, ""]) -> RESULTS:
        """How a run of steps ended."""
        return first_failure((failed, RESULTS.no_trajectory))

    def input_step(self, t: Float[Array, ""]) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
        """F and Q of the input states, from `t` to the next step. A white input is drawn afresh."""
        if self.input_filter is not None:
            return self.input_filter
        system = cast(SteppedSystem, self.problem.system)
        if system.B is None:
            return jnp.zeros((0, 0)), jnp.zeros((0, 0))
        V = input_intensity(self.problem, t + system.dt)
        return jnp.zeros_like(V), V

    def step(self, k: Int[Array, ""], z: Float[Array, " n+p"]) -> Flow:
        """The flow over step k, from z."""
        system = cast(SteppedSystem, self.problem.system)
        n, r, t = system.state_size, system.input_size, system.t0 + k * system.dt
        decay, noise = self.input_step(t)

        def twice(z: Array) -> tuple[Array, ...]:
            x = next_state(self.problem, t, z[:n], z[n : n + r] if r else None)
            return (jnp.concatenate([x, matvec(decay, z[n:])]) if r else x,) * 2

        F, later = jax.jacfwd(twice, has_aux=True)(z)
        G = pad(noise, (n, 0), (n, 0))
        return Flow(later, F, G, ~(jnp.isfinite(later).all() & jnp.isfinite(F).all()))

    def flow(self, z: Float[Array, " n+p"], start: Float[Array, ""], end: Float[Array, ""]) -> Flow:
        """The flow from z at `start` to `end`, which both count from t0."""
        dt = cast(SteppedSystem, self.problem.system).dt
        first, last = (jnp.rint(lax.stop_gradient(t / dt)).astype(int) for t in (start, end))
        return _flow(self, z, first, last)


def _stepper(model: AugmentedMap) -> Callable[[_Progress], _Progress]:
    def advance(progress: _Progress) -> _Progress:
        k, flow = progress
        return typed_like((k + 1, flow.then(model.step(k, flow.x))), progress)

    return advance


@eqx.filter_custom_jvp
def _flow(model: AugmentedMap, z: Array, first: Array, last: Array) -> Flow:
    start = first, Flow.starting_at(z)
    return lax.while_loop(lambda now: now[0] < last, _stepper(model), start)[1]


def _reversible_flow(model: AugmentedMap, z: Array, first: Array, last: Array) -> Flow:
    start = if_needed(
        first < last, lambda: (first + 1, model.step(first, z)), (first, Flow.starting_at(z))
    )

    @jax.checkpoint
    def the_rest(start: _Progress) -> _Progress:
        return reversible_while_loop(lambda now: now[0] < last, _stepper(model), start, _MOST_STEPS)

    # A loop that reverse mode can undo is slow even if it takes no step.
    k, flow = if_needed(start[0] < last, lambda: the_rest(start), start)
    return flow._replace(failed=flow.failed | (k < last))


@_flow.def_jvp
@with_own_settings
def _flow_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    return eqx.filter_jvp(_reversible_flow, primals, tangents)
