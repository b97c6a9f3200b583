"""Adaptive integration with a diffrax solver, one segment after another.

The loop is written out, and is not `diffeqsolve`, because it records its steps for
ode_derivatives.py, lets the state jump between segments, and is quicker to compile. The state is
divided by its natural sizes, so that no tolerance depends on units.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .primitives import take, where
from .runge_kutta import explicit_step, implicit_step
from .tolerances import epsilon

State = Float[Array, "*state"]
Keep = Literal["nothing", "steps", "dense output"]


@dataclasses.dataclass(frozen=True)
class Method:
    """An adaptive diffrax solver and its settings. `atol` is in units of the natural sizes."""

    integrator: Any
    rtol: float
    atol: float
    max_steps: int

    def solver(self, stages: str) -> Any:
        """The integrator, set up as `diffeqsolve` would. `stages` is diffrax's `scan_kind`."""
        import diffrax  # slow to import, and constant coefficients never need it

        def prepared(solver: Any) -> Any:
            if isinstance(solver, diffrax.AbstractWrappedSolver):
                return eqx.tree_at(lambda s: s.solver, solver, replace_fn=prepared)
            if isinstance(solver, diffrax.AbstractRungeKutta):
                is_none = lambda x: x is None
                solver = eqx.tree_at(lambda s: s.scan_kind, solver, stages, is_leaf=is_none)
            if isinstance(solver, diffrax.AbstractImplicitSolver):
                settings = lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm)
                solver = eqx.tree_at(settings, solver, (self.rtol, self.atol, largest))
            return solver

        if not isinstance(self.integrator, diffrax.AbstractAdaptiveSolver):
            name = type(self.integrator).__name__
            raise ValueError(f"The solver must estimate its error, as Tsit5 does. {name} does not.")
        return prepared(self.integrator)


class Ode(eqx.Module):
    """dy/ds = slope(k, s, y, args) on segments k = 0, 1, ..., on each of which s runs from 0 to 1.

    That rescaling makes the ends of a segment ordinary parameters, and a length of zero harmless.

    Attributes:
        jumps: what is added to y at the end of each segment, or None.
        sizes: about how large each entry of y gets. They broadcast against y.
        lengths: of the segments in real time, so that a step size can carry over to the next.
        restarts: the segments at whose end y becomes the jump, instead of gaining it; or None.
        first_step: the first to try, as a fraction of all segments together.
        is_path: y is a vector, or that above rows of its sensitivities.
    """

    slope: Callable[[Array, Array, State, Any], State] = eqx.field(static=True)
    args: Any
    start: State
    jumps: Float[Array, "segments *state"] | None
    sizes: Float[Array, "..."]
    lengths: Float[Array, " segments"]
    restarts: Bool[Array, " segments"] | None = None
    first_step: float = eqx.field(static=True, default=0.25)
    is_path: bool = eqx.field(static=True, default=False)

    def scaled_slope(self, k: Array, s: Array, y: State) -> State:
        """The slope of the state in units of its sizes."""
        return self.slope(k, s, y * self.sizes, self.args) / self.sizes


class Step(NamedTuple):
    """A step within a segment, or many on a leading axis."""

    segment: Int[Array, "*steps"]
    start: Float[Array, "*steps"]
    end: Float[Array, "*steps"]


class Solution(NamedTuple):
    """The accepted steps come first in `steps` and `dense`. There are `count` of them."""

    end: Any
    failed: Bool[Array, ""]
    count: Int[Array, ""]
    steps: Step
    dense: Any
    at_ends: Any  # the scaled state at the end of each segment; it has no derivative


def largest(x: PyTree) -> Array:
    """The largest absolute entry."""
    return jnp.max(
        jnp.concatenate([jnp.abs(leaf).ravel() for leaf in jax.tree.leaves(x)]), initial=0
    )


def _within_step(fraction: Any, y: State, args: tuple[Ode, Step]) -> State:
    """The slope by the fraction of a step, so that an implicit solver's tolerance is on y."""
    ode, (segment, start, end) = args
    s = where(fraction == 1, end, start + fraction * (end - start))
    return (end - start) * ode.scaled_slope(segment, s, y)


def take_step(ode: Ode, solver: Any, step: Step, y: State) -> tuple[State, State, Any]:
    """The scaled state after a step and any jump, its error, and the step's dense output."""
    import diffrax

    slope = lambda fraction, y: _within_step(fraction, y, (ode, step))
    is_plain = type(solver).step is diffrax.AbstractRungeKutta.step
    if is_plain and isinstance(solver, diffrax.AbstractERK):
        after, error, dense = explicit_step(slope, solver.tableau, y)
    elif is_plain and isinstance(solver, diffrax.AbstractESDIRK) and ode.is_path:
        after, error, dense = implicit_step(slope, solver.tableau, y)
    else:
        arguments = diffrax.ODETerm(_within_step), jnp.zeros(()), jnp.ones(()), y, (ode, step)
        after, error, dense, _, result = solver.step(*arguments, solver.init(*arguments), True)
        error = where(result == diffrax.RESULTS.successful, error, jnp.inf)
    if ode.restarts is not None:
        after = where((step.end == 1) & take(ode.restarts, step.segment), 0.0, after)
    if ode.jumps is not None:
        after += where(step.end == 1, take(ode.jumps, step.segment) / ode.sizes, 0.0)
    return after, error, dense


def interpolate(method: Method, step: Step, dense: Any, s: Array) -> State:
    """The scaled state at `s`, from the dense output of its step."""
    return method.integrator.interpolation_cls(t0=step.start, t1=step.end, **dense).evaluate(s)


def _most_steps(ode: Ode, method: Method) -> int:
    """How many steps may be tried. Each further segment allows a few more."""
    return method.max_steps + 8 * (len(ode.lengths) - 1)


def blank_solution(ode: Ode, method: Method, keep: Keep) -> Solution:
    """A solution with no step yet, and room for what is kept of each."""
    most, dense = 0 if keep == "nothing" else _most_steps(ode, method), keep == "dense output"
    step = Step(jnp.zeros((), int), jnp.zeros(()), jnp.zeros(()))
    output = lambda: take_step(ode, method.solver("lax"), step, ode.start)[2]
    rows = lambda x: jnp.zeros((most + 1, *x.shape), x.dtype)
    records = jax.tree.map(rows, (step, jax.eval_shape(output) if dense else None))
    at_ends = jnp.zeros((len(ode.lengths) + 1, *ode.start.shape))
    return Solution(ode.start, jnp.zeros((), bool), step.segment, records[0], records[1], at_ends)


def adaptive(
    ode: Ode,
    method: Method,
    *,
    keep: Keep = "nothing",
    watch: Callable[[Any, Step, State], Any] | None = None,
    seen: Any = None,
) -> tuple[Solution, Any]:
    """Integrate with steps that keep the local error within the tolerances. It has no derivative.

    `keep` says what to record of each step. After each accepted step, `seen` becomes
    `watch(seen, step, y)` with y scaled, and its last value comes back too.
    """
    import diffrax

    solver, blank = method.solver("lax"), blank_solution(ode, method, keep)
    exponent = -1 / solver.error_order(diffrax.ODETerm(_within_step))
    most, segments = _most_steps(ode, method), len(ode.lengths)

    def attempt(carry: Any) -> Any:
        running, k, s, h, y, tried, count, records, seen = carry
        length = take(ode.lengths, k)
        step = Step(k, s, where(h >= (1 - s) * length * 0.999, 1.0, s + h / length))
        after, error, output = take_step(ode, solver, step, y)
        allowed = method.atol + method.rtol * jnp.maximum(jnp.abs(y), jnp.abs(after))
        ratio = jnp.max(where(jnp.isfinite(after + error), jnp.abs(error) / allowed, jnp.inf))
        accepted, last = running & (ratio <= 1), step.end == 1
        proposed = (step.end - s) * length * jnp.clip(0.9 * ratio**exponent, 0.2, 10.0)
        stuck = ~accepted & (proposed <= epsilon() * (s + epsilon() ** 2) * length)
        h = where(accepted, jnp.maximum(h, proposed), proposed)
        write = lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, count, 0)
        at_ends = lax.dynamic_update_index_in_dim(records[2], after, k, 0)
        records = (
            *jax.tree.map(write, records[:2], (step, output if keep == "dense output" else None)),
            at_ends,
        )
        moved = k + last, where(last, 0.0, step.end), after, watch and watch(seen, step, after)
        k, s, y, seen = jax.tree.map(lambda a, b: where(accepted, a, b), moved, (k, s, y, seen))
        running &= (k < segments) & (tried + 1 < most) & ~stuck
        return running, k, s, h, y, tried + 1, count + accepted, records, seen

    zero, h = blank.count, jnp.sum(ode.lengths) * ode.first_step
    start = True, zero, jnp.zeros(()), h, ode.start / ode.sizes, 0, zero, blank[3:], seen
    # Under vmap the members that have finished idle, which spares a copy of their records.
    any_running = lambda carry: eqxi.unvmap_any(carry[0])
    _, k, _, _, y, _, count, records, seen = lax.while_loop(any_running, attempt, start)
    return Solution(y * ode.sizes, k < segments, count, *records), seen


def rounding_noise(function: Callable[[Array], PyTree]) -> tuple[PyTree, PyTree]:
    """`function(0)` and the size of its rounding errors, where the argument is a relative change.

    Second differences over tiny changes cancel whatever is smooth, and leave the rounding.
    """
    values = jax.vmap(function)(epsilon() ** 0.65 * jnp.arange(5.0))
    noise = lambda x: jnp.max(jnp.abs((x[2:] - x[1:-1]) - (x[1:-1] - x[:-2])), axis=0)
    return jax.tree.map(lambda x: x[0], values), jax.tree.map(noise, values)


def packed(tree: PyTree, batch: tuple[int, ...] = ()) -> Float[Array, "entries *batch"]:
    """The arrays of a tree as one state, for a far smaller program. Each ends in `batch`."""
    return jnp.concatenate([x.reshape(-1, *batch) for x in jax.tree.leaves(tree) if x.size])


def unpacked(y: Float[Array, "entries *batch"], like: PyTree) -> PyTree:
    """The inverse of `packed`. The arrays of `like` have no batch axes."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([x.size for x in leaves])
    part = lambda x, end: y[end - x.size : end].reshape(*x.shape, *y.shape[1:])
    return structure.unflatten(map(part, leaves, ends))
