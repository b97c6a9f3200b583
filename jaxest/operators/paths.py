"""A gauge that moves: its H as a function of t, and the checks of its path."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..model.arguments import Scalar
from ..model.checks import Checks, finite_end, to_check
from ..model.coefficient_checks import check_coefficient
from ..model.signals import Coefficient, Signal, TimeSpan, shape_of, value_at
from ..numerics.tolerances import epsilon
from ..runtime.compile import ESTIMATOR_SCOPE, compiled
from .meshes import Meshed
from .readings import local_rows
from .shapes import Shapes, void_if_failed
from .structure import Structure

_PROBES = 257  # the times at which a continuous path is checked, beside those of a Signal


class PathRows(eqx.Module):
    """H(t): the rows of a fixed gauge at `path(t)`. They are NaN where that is off the structure.

    Attributes:
        from_state: takes the state to the coefficients of the field that is read.
        order: of that field's derivative in space.
    """

    structure: Structure
    path: Coefficient
    width: Float[Array, "..."] | None
    direction: Float[Array, "..."] | None
    from_state: Float[Array, "n 2*n"]
    order: int = eqx.field(static=True)

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of H at one time."""
        shape = shape_of(self.path, "at")
        channels = shape if self.structure.basis.dimension == 1 else shape[:-1]
        return (*channels, self.from_state.shape[1])

    def __call__(self, t: Scalar) -> Float[Array, "... 2*n"]:
        places, checks, basis = value_at(self.path, t), Checks(), self.structure.basis
        reads = "strain" if self.order else "displacement"
        # Only the path has switches that the engine is to locate.
        with jax.named_scope(ESTIMATOR_SCOPE):
            rows = local_rows(checks, basis, places, reads, self.order, self.width, self.direction)
            return void_if_failed(rows @ self.from_state, checks)


def checked_rows(
    checks: Checks, rows: PathRows, ts: Float[Array, " N"] | None, window: TimeSpan | None
) -> PathRows:
    """`rows`, once its path is known to suit the structure at `ts`, or else throughout `window`."""
    basis, path, shape = rows.structure.basis, rows.path, shape_of(rows.path, "at")
    if not basis.points:
        raise ValueError(
            "at is a path, which needs a geometry, and matrices have none. Give the indices of "
            "fixed degrees of freedom, or build the structure on a mesh."
        )
    d = basis.dimension
    if len(rows.value_shape) > 2 or (d > 1 and shape[-1:] != (d,)):
        wanted = "() or (m,)" if d == 1 else f"({d},) or (m, {d})"
        raise ValueError(
            f"at is a path whose value at one time has shape {shape}, but on this structure one "
            f"place or m places have shape {wanted}."
        )
    jax.eval_shape(lambda: rows(jnp.zeros(())))  # which checks the shapes of width and direction
    if rows.width is not None:
        checks.positive("width", rows.width, strict=False)
    if rows.direction is not None:
        is_zero = lambda v: ~(abs(v).reshape(-1, d).sum(1) > 0)
        checks.refuse("direction must be finite and not zero", is_zero, rows.direction)
    if (ts is None and window is None) or (ts is not None and not len(ts)):
        return rows
    span, visits, inside = _survey(*to_check((basis, path, rows.width, ts, window)))
    check_coefficient(checks, "at", path, span)
    what = "the path" if rows.width is None else "the whole patch about the path"
    message = f"at: {what} must stay on the structure at each [t, place] that is read"
    checks.refuse(message, lambda visits, inside: ~inside, visits, inside)
    jumps = isinstance(basis, Meshed) and rows.order and basis.gradients is None
    if jumps and ts is None and rows.width is None:
        return eqx.tree_at(lambda x: x.path, rows, jax.tree.map(_without_derivative, path))
    return rows


@compiled
def _survey(
    basis: Shapes, path: Coefficient, width: Array | None, ts: Array | None, window: TimeSpan | None
) -> tuple[TimeSpan, Float[Array, "visits 1+d"], Bool[Array, " visits"]]:
    """The span of the readings, times and places along the path, and which are on the structure."""
    if ts is None:
        assert window is not None
        start, end = window[0], finite_end(*window)
        knots = path.ts if isinstance(path, Signal) else jnp.zeros(0)
        ts = jnp.sort(jnp.append(jnp.linspace(start, end, _PROBES), jnp.clip(knots, start, end)))
    else:  # An empty window would need no cover, but a single reading does.
        window = ts.min(), ts.max() + epsilon() * jnp.maximum(abs(ts.max()), epsilon())
    d = basis.dimension
    places = jax.vmap(lambda t: value_at(path, t).reshape(-1, d))(ts)
    corners = np.zeros((1, 1, 1, d))
    if width is not None:
        signs = np.array(list(itertools.product((-0.5, 0.5), repeat=d)))[:, None, None]
        corners = signs * width.reshape(1, 1, -1, d if width.ndim else 1)
    inside = basis.contains((places[None] + corners).reshape(-1, d)).reshape(len(corners), -1)
    times = jnp.repeat(ts, places.shape[1])[:, None]
    return window, jnp.hstack([times, places.reshape(-1, d)]), inside.all(0)


@jax.custom_jvp
def _without_derivative(x: Array) -> Array:
    """The engine does not locate the crossings of cells, so a derivative would miss their jumps."""
    return x


@_without_derivative.defjvp
def _refuse_derivative(primals: PyTree, tangents: PyTree) -> PyTree:
    raise ValueError(
        "at: the strain on a mesh jumps from cell to cell, so continuous readings of it have no "
        "derivative in the path. Give the Gauge a width or ts, or an elastic body smooth=True."
    )
