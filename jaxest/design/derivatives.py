"""Derivatives of an optimum from its conditions, and not through the steps that found it.

The constraints that hold with equality keep doing so, which moves the design along their normals.
That alone changes the cost, as its gradient along the face is 0. It stays 0, which by the implicit
function theorem gives the move along the face. Only that needs second derivatives.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..numerics.tolerances import agreement_tolerance
from .domains.product import Point, Space
from .limits import LimitFunction
from .tolerances import active_room, difference_step, flat_curvature, singular_ratio
from .types import Flag, Values, Vector


class Task(NamedTuple):
    """A domain, and the cost and any limits as functions of the free arrays."""

    space: Space
    cost: Callable[[list[Values]], Float[Array, ""]]
    limits: LimitFunction | None

    def evaluate(self, u: Vector) -> Point:
        """The point with these coordinates."""
        values = self.space.values(u)
        cost, gradients = jax.value_and_grad(self.cost)(values)
        limits = None if self.limits is None else self.limits.with_jacobians(values)
        return self.space.point(u, cost, gradients, limits)  # pyright: ignore


def _normals(task: Task, u: Vector, best: Point) -> tuple[Array, Array, Array]:
    """The active constraints, the pseudo-inverse of their Jacobian, and the face's projector.

    Of the limits of `subject_to`, those are active that have a multiplier at `best`.
    """
    space = task.space
    room, rows = space.constraints(u)
    active = room <= active_room() * (1 + abs(u * ~space.vanished(u)).max(initial=0))
    if task.limits is not None:
        values, jacobians = task.limits.with_jacobians(space.values(u))
        binds, units = best.limits.multipliers > 0, best.limits.units
        normals = space.pull(u, jacobians) / units[:, None]  # pyright: ignore
        normals = jnp.where(binds[:, None] & jnp.isfinite(normals), normals, 0.0)
        room, rows = jnp.append(room, -values / units), jnp.vstack([rows, -normals])
        active = jnp.append(active, binds)
    rows = rows * active[:, None]
    inverse = jnp.linalg.pinv(rows, rtol=singular_ratio())
    return jnp.where(active, room, 0.0), inverse, jnp.eye(len(u)) - inverse @ rows


def _is_smooth(task: Task, best: Point, face: Float[Array, "n n"]) -> Flag:
    """Whether the gradient along the face is 0, or falls evenly to 0. At a kink it jumps."""
    slope, largest = face @ best.gradient, partial(jnp.linalg.norm, ord=np.inf)
    step = difference_step() * slope / jnp.where(slope.any(), largest(slope), 1.0)

    def slope_after(steps: Array) -> Array:
        u = task.space.project(best.u - steps * step, best.u)
        turned = face if task.limits is None else _normals(task, u, best)[2]  # at a limit's kink
        return turned @ task.evaluate(u).gradient

    near, far = lax.map(slope_after, jnp.array([1.0, 2.0]))
    level = largest(slope) <= difference_step() * abs(best.cost)
    return level | (largest(slope - 2 * near + far) <= 0.1 * largest(far - slope))


def optimum_tangents(
    task_of: Callable[[PyTree], Task], inputs: PyTree, changes: PyTree, best: Point, found: Flag
) -> tuple[Array, Float[Array, ""], list[Values], Array | None]:
    """The changes of the coordinates, cost, free arrays and limits, for `changes` of `inputs`.

    They are NaN unless a minimum was `found` at which the cost is smooth.
    """
    u, task = best.u, task_of(inputs)
    _, inverse, face = _normals(task, u, best)
    known = lax.stop_gradient((inputs, best, face))
    factor = jnp.where(found & _is_smooth(task_of(known[0]), *known[1:]), 1.0, jnp.nan)
    changes = jax.tree.map(lambda change: change * factor, changes)

    def slope(u: Vector, inputs: PyTree) -> Array:
        task = task_of(inputs)
        return _normals(task, u, best)[2] @ task.evaluate(u).gradient

    def values(u: Vector, inputs: PyTree) -> list[Values]:
        return task_of(inputs).space.values(u)

    _, gained = jax.jvp(lambda x: _normals(task_of(x), u, best)[0], (inputs,), (changes,))
    across = -inverse @ gained
    arrays, shifts = jax.jvp(values, (u, inputs), (across, changes))
    cost_change = jax.jvp(lambda inputs: task_of(inputs).cost(arrays), (inputs,), (changes,))[1]
    for array, shift, gradient in zip(arrays, shifts, jax.grad(task.cost)(arrays), strict=True):
        # A positive quantity that stays at its limit of 0 may have an infinite slope there.
        counts = jnp.isfinite(gradient) | (array != 0)
        cost_change += jnp.sum(jnp.where(counts, gradient, 0) * shift)

    hessian = face @ jax.jacfwd(slope)(u, inputs) @ face
    # A direction in which nothing changes, such as the time of a sample of no effort, stays still.
    units = lax.stop_gradient(_units(hessian, face))
    balanced = units[:, None] * (hessian + hessian.T) / 2 * units
    compliance = units[:, None] * jnp.linalg.pinv(balanced, rtol=singular_ratio()) * units
    push = face @ jax.jvp(slope, (u, inputs), (across, changes))[1]
    move = across - face @ compliance @ push

    def design(u: Vector, inputs: PyTree) -> tuple[list[Values], Array | None]:
        arrays, limits = values(u, inputs), task_of(inputs).limits
        return arrays, None if limits is None else limits(arrays)

    return move, cost_change, *jax.jvp(design, (u, inputs), (move, changes))[1]


def _units(hessian: Float[Array, "n n"], face: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Scales that give `hessian` a unit diagonal, or 0 where that is only rounding."""
    diagonal = abs(jnp.diag(hessian)) * (jnp.diag(face) > agreement_tolerance())
    return jnp.where(diagonal <= flat_curvature() * diagonal.max(initial=0), 0.0, diagonal**-0.5)
