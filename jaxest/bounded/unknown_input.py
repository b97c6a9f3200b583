"""An unknown input with hard bounds, as its mean on each piece of the horizon and a remainder.

The means become extra unknowns of the LP. A linear form of the state depends on each input channel
f through the integral of g(s) f(s), for some kernel g. On one piece, replacing f by its mean leaves
the error integral of (g - mean of g)(f - midpoint of its limits). By Cauchy-Schwarz this is at most

    half_width * sqrt(length * integral of g^2 - (integral of g)^2),

which a Gramian gives exactly. Its sum over pieces and channels is the form's margin, and holds for
every input within the limits.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..engine import Sweep, follow, initial_map, input_spans, relative_error
from ..model.arrays import as_vector
from ..model.hard_sets import Box, Polytope
from ..model.problem import Problem
from ..numerics.batched import matmul, transpose
from ..numerics.loops import scan_last


def input_forms(
    problem: Problem,
    ts: Float[Array, " R"],
    H: Float[Array, "n R"],
    pieces: int,
    solver: Sweep | None,
) -> tuple[Float[Array, "unknowns R"], Float[Array, " R"], Float[Array, " R"], Bool[Array, ""]]:
    """The weights, offset and margin of each form H'x(t), and whether the integration succeeded.

    The unknowns are x0, then the r means of each piece in turn.
    """
    system, prior = problem.system, problem.prior
    assert isinstance(prior, Box | Polytope) and prior.input is not None
    n, r, length = system.state_size, system.input_size, (system.t1 - system.t0) / pieces
    half_width = as_vector(prior.input[1] - prior.input[0], r) / 2
    groups: dict[Any, Array] = {"forms": ts, "edges": system.t0 + length * jnp.arange(1, pieces)}
    timeline, F, known, b, G, ok = input_spans(system, groups, solver)
    accuracy = relative_error(system, solver, len(timeline.times))

    def step(carry: Any, segment: Any) -> tuple[Any, Any]:
        (state, means, gramians), (F, known, b, G, piece, h) = carry, segment
        here, wide = (jnp.arange(pieces) == piece)[:, None], F[..., None, None]
        state = follow(F, known, state)
        means = matmul(wide, means) + jnp.where(here, b[:, None, None], 0)
        gramians = matmul(matmul(wide, gramians), transpose(wide)) + jnp.where(
            here, G[:, :, None], 0
        )

        row = h[None, :, None, None]
        mean, square = matmul(row, means)[0, 0], matmul(matmul(row, gramians), transpose(row))[0, 0]
        # The difference cancels where g is nearly constant, so its rounding is added.
        size = matmul(matmul(jnp.abs(row), jnp.abs(gramians)), transpose(jnp.abs(row)))[0, 0]
        spread = length * (square + accuracy * size) - mean**2
        spread = jnp.where(spread <= 0, 0, jnp.sqrt(jnp.where(spread <= 0, 1, spread)))
        form = h @ state
        margin = jnp.sum(spread * half_width[None])
        return (state, means, gramians), (jnp.append(form[:-1], mean), form[-1], margin)

    start = initial_map(system), jnp.zeros((n, 1, pieces, r)), jnp.zeros((n, n, pieces, r))
    segments = (
        F,
        known,
        b,
        G,
        timeline.passed("edges"),
        timeline.place("forms", H, 0),
    )
    _, forms = scan_last(jax.checkpoint(step), start, segments)
    d, offset, margin = (x[..., timeline.nodes_of("forms")] for x in forms)
    return d, offset, margin, ok
