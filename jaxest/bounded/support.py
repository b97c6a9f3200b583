"""The support, its companion elements (section 2) and its change by the long step (section 4).

The box counts as k more rows, so a support is always k rows and the paper's four cases of a change
are one. An infinite limit stands for a number larger than any other, kept apart as a ray.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .rows import Rows, combine, finite_or_zero

Tree = TypeVar("Tree")

RUNNING, OPTIMAL, CONTRADICTORY, IMPRECISE = range(4)


class Support(NamedTuple):
    """k independent rows, each held at one of its limits.

    Attributes:
        index: where the rows are in the whole problem.
        rows: a copy of them.
        side: 1 at the upper limit, -1 at the lower.
        shadow: the size of the potentials of an infinitesimal change of direction. It orders the
            dual steps of length zero, so that no support can come back.
    """

    index: Int[Array, " k"]
    rows: Rows
    side: Float[Array, " k"]
    shadow: Float[Array, " k"]

    @property
    def limits(self) -> Float[Array, " k"]:
        """The limit at which each row is held, (2.4) and (2.5)."""
        return jnp.where(self.side > 0, self.rows.upper, self.rows.lower)


class Companions(NamedTuple):
    """What a support determines. The pseudostate is `point` plus a huge multiple of `ray`.

    Attributes:
        inverse: of the support's `rows.d`.
        potentials: v and Delta of (2.2) and (2.3); exactly 0 where they are within rounding of it.
        point: the finite part of the pseudostate, (2.6).
        ray: its infinite part.
        rounding: the uncertainty of each entry of `point`; a row may miss its limit by this much.
        ray_rounding: the uncertainty of a row times `ray`.
    """

    inverse: Float[Array, "k k"]
    potentials: Float[Array, " k"]
    point: Float[Array, " k"]
    ray: Float[Array, " k"]
    rounding: Float[Array, " k"]
    ray_rounding: Float[Array, ""]


def choose(condition: Bool[Array, ""], first: Tree, second: Tree) -> Tree:
    """`first` if `condition`, else `second`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def huge(dtype: np.dtype) -> float:
    """What multiplies the ray."""
    return float(jnp.finfo(dtype).max) ** 0.6


def empty_support(rows: Rows) -> Support:
    """The paper's empty support: the box alone."""
    k = len(rows.d)
    box = rows.take(slice(k))
    side = jnp.where(jnp.isinf(box.upper), -1, 1).astype(box.d.dtype)
    return Support(jnp.arange(k, dtype=jnp.int32), box, side, _fresh_shadow(side))


def companions(
    support: Support, p: Float[Array, " k"], accuracy: Float[Array, ""]
) -> tuple[Support, Companions]:
    """The support with the sides that direction `p` asks for, and its companion elements.

    `accuracy` is the relative error of the rows. Each is let out by that much, as rows that meet
    in one point would otherwise contradict each other by rounding.
    """
    d = support.rows.d
    eps = jnp.finfo(d.dtype).eps
    inverse = jnp.linalg.inv(d)
    potentials, spread = _expand(d, inverse, p)
    noise = _doubt(support.rows, accuracy) * spread
    potentials = jnp.where(jnp.abs(potentials) <= noise, 0, potentials)
    support = support._replace(side=jnp.where(potentials == 0, support.side, jnp.sign(potentials)))

    limits, open_end = finite_or_zero(support.limits), jnp.isinf(support.limits) * support.side
    point, ray = combine(inverse, limits), combine(inverse, open_end)
    rounding = accuracy * (jnp.abs(point) + eps**0.5 * jnp.max(jnp.abs(point)))
    let_out = support.side * combine(jnp.abs(d), rounding)
    point += combine(inverse, (limits - combine(d, point)) + let_out)
    ray += combine(inverse, open_end - combine(d, ray))
    ray_rounding = 64 * accuracy * jnp.max(jnp.abs(ray))
    return support, Companions(inverse, potentials, point, ray, rounding, ray_rounding)


def pseudosignal(rows: Rows, found: Companions) -> Float[Array, "..."]:
    """d' kappa for each row; huge where the ray moves it."""
    along = rows.times(found.ray)
    along = jnp.where(jnp.abs(along) > found.ray_rounding, along, 0)
    return rows.times(found.point) + huge(along.dtype) * along


def excess(rows: Rows, found: Companions) -> Float[Array, "..."]:
    """rho of section 5, less what rounding explains: positive for a row that violates (3.1)."""
    signal = pseudosignal(rows, found)
    allowed = 3 * combine(jnp.abs(rows.d), found.rounding)
    return jnp.maximum(signal - rows.upper, rows.lower - signal) - allowed


def long_step(
    support: Support, found: Companions, row: Rows, index: Int[Array, ""], accuracy: Array
) -> tuple[Support, Int[Array, ""]]:
    """Bring in a violated `row`. Returns the new support and RUNNING, or the old one and why."""
    d, lower, upper = support.rows
    signal = pseudosignal(row, found)
    side = jnp.where(signal - row.upper > row.lower - signal, 1, -1).astype(d.dtype)
    distance = excess(row, found)

    # The new potential grows as sigma, and each old one falls towards 0 at its own rate.
    weights, spread = _expand(d, found.inverse, row.d)
    rate = side * support.side * weights
    falls = rate > _doubt(support.rows, accuracy) * spread
    safe_rate = jnp.where(falls, rate, 1)
    sigma = jnp.abs(found.potentials) / safe_rate
    tie_break = support.shadow / safe_rate

    # Passing 0 sends a row to its other limit, which slows the fall of the dual criterion.
    width = upper - lower + 2 * combine(jnp.abs(d), found.rounding)
    place = jnp.arange(len(rate))
    earlier = (tie_break < tie_break[:, None]) | (
        (tie_break == tie_break[:, None]) & (place <= place[:, None])
    )
    passed = falls & ((sigma < sigma[:, None]) | ((sigma == sigma[:, None]) & earlier))
    stops = falls & (jnp.sum(jnp.where(passed, width * safe_rate, 0), axis=1) >= distance)
    leaving = jnp.argmin(jnp.where(stops, passed.sum(axis=1), len(rate) + 1))

    leaves, step = place == leaving, tie_break[leaving]
    shadow = jnp.where(leaves, step, jnp.abs(support.shadow - step * rate))
    changed = Support(
        jnp.where(leaves, index.astype(jnp.int32), support.index),
        Rows(
            *(
                jnp.where(leaves, new[..., None], old)
                for new, old in zip(row, support.rows, strict=True)
            )
        ),
        jnp.where(leaves, side, jnp.where(falls & ~stops, -support.side, support.side)),
        jnp.where(sigma[leaving] > 0, _fresh_shadow(shadow), shadow),
    )
    # In exact arithmetic a row that cuts the ray always finds an infinite limit to replace.
    ending = jnp.where(distance < huge(d.dtype) ** 0.8, CONTRADICTORY, IMPRECISE)
    status = jnp.where(stops.any(), RUNNING, ending).astype(jnp.int32)
    return choose(stops.any(), changed, support), status


def _doubt(rows: Rows, accuracy: Array) -> Float[Array, " k"]:
    """How small a row's weight must be to count as 0. On an infinite limit, any other is fatal."""
    eps = jnp.finfo(rows.d.dtype).eps
    return jnp.where(jnp.isinf(rows.upper - rows.lower), 4 * accuracy, 16 * eps)


def _expand(
    d: Float[Array, "k k"], inverse: Float[Array, "k k"], vector: Float[Array, " k"]
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """`vector` as a combination of the rows, and by how much each weight magnifies rounding."""
    weights = combine(inverse.T, vector)
    weights += combine(inverse.T, vector - combine(d.T, weights))
    spread = combine(jnp.abs(inverse.T), combine(jnp.abs(d.T), jnp.abs(weights)))
    # Where the rows are sparse, a weight of 0 comes out as the rounding of a rounding error.
    return weights, spread + jnp.finfo(d.dtype).eps ** 0.5 * jnp.max(spread)


def _fresh_shadow(like: Float[Array, " k"]) -> Float[Array, " k"]:
    """Positive numbers with no simple relation between them."""
    return jnp.asarray(2 + np.sin(np.arange(1.0, len(like) + 1) ** 2), like.dtype)
