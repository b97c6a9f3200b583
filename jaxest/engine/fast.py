"""The fast route: covariance sweeps, each with a verdict on its own rounding error."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .chain import Chain, Moments, Rows, Solution, Sources, independent_rows
from .lanes import sweep
from .sharing import Table
from .small import SMALL, Stack, diagonal, invert, largest, mm, sym, total, tr
from .steps import Adjoint, Belief, Element

_PROBES = 3


def _limit(like: Stack) -> float:
    """By how much rounding may be amplified: 2e6 in 64 bits, which leaves nine digits."""
    return float(jnp.finfo(like.dtype).eps) ** -0.4


def elements_of(chain: Chain, rows: Rows, sources: Sources) -> Element:
    """The chain as the sweeps take it. The sources at the first and last node are left out."""
    spans = (chain.F, chain.G, chain.J, sources.b[..., 1:], sources.r[..., :-1])
    return Element(*spans, rows.h, rows.d, mm(rows.E, sources.y), chain.effort)


def _start(chain: Chain, sources: Sources) -> tuple[Belief, Bool[Array, ""]]:
    if not chain.prior_is_weight:
        return Belief(chain.prior, sources.b[..., 0]), jnp.ones((), bool)
    P = sym(invert(chain.prior))
    strain = diagonal(P) * diagonal(chain.prior)
    return Belief(P, 0 * sources.b[..., 0]), jnp.all((strain > 0.5) & (strain < _limit(P)))


def join_ends(first: Stack, rest: Stack) -> Stack:
    """One more node in front."""
    if first.ndim == 2 and len(first) > SMALL:  # the sweeps have left these with the nodes first
        return jnp.moveaxis(jnp.concatenate([first[None], jnp.moveaxis(rest, -1, 0)]), 0, -1)
    return jnp.concatenate([first[..., None], rest], axis=-1)


def fast_solve(chain: Chain, sources: Sources, tree: bool) -> tuple[Solution, Bool[Array, ""]]:
    """The solution, and whether it is accurate."""
    rows, limit = independent_rows(chain), _limit(chain.F)
    start, accurate = _start(chain, sources)
    elements, end = elements_of(chain, rows, sources), sources.r[..., -1]
    swept = sweep(start, elements, Adjoint(end), tree, chain.table)
    final, _, record, seamless, first, _, smoothed = swept
    assert first is not None and smoothed is not None
    last = final.mean + mm(final.P, end)
    x = jnp.concatenate([smoothed.x, last[..., None]], axis=-1)
    z = join_ends(sources.b[..., 0] if chain.prior_is_weight else first.z, smoothed.z)

    # P is rounded by about eps spread spread'. To first order that moves x by eps spread reach,
    # and the stationary value, whose size is about `energy`, by eps reach^2.
    spread = jnp.sqrt(jnp.abs(record.before))
    pull = jnp.abs(smoothed.z) + jnp.abs(sources.r[..., 1:])
    reach = total(spread * pull, (0,))[None]
    moved = largest(spread * reach + jnp.abs(record.mean))
    size = largest(jnp.abs(x))
    energy = jnp.abs(total(x * sources.r, (0, 2))) + jnp.abs(total(z * sources.b, (0, 2)))
    energy += total(chain.effort * rows.d * smoothed.nu**2, (0, 2))
    # A state that stays at zero by symmetry is judged against its own uncertainty.
    size = jnp.maximum(size, spread[..., -1] * jnp.sqrt(energy) / limit**0.5)
    sharp = chain.effort * mm(jnp.abs(rows.h), spread) ** 2 <= limit * rows.d
    accurate &= seamless & jnp.all(sharp) & jnp.all(rows.d > 0) & jnp.all(moved <= limit * size)
    accurate &= jnp.all(largest(reach[0]) ** 2 <= limit * energy)
    if chain.J is not None:
        before = join_ends(jnp.abs(diagonal(start.P)), spread[..., :-1] ** 2)
        accurate &= jnp.all(before * diagonal(chain.J) <= limit)
    return Solution(x, z, mm(tr(rows.E), smoothed.nu)), accurate & jnp.all(jnp.isfinite(x))


def sweep_moments(
    start: Belief, elements: Element, smooth: bool, tree: bool, table: Table | None = None
) -> tuple[Stack, Stack, Belief, Stack, Bool[Array, ""]]:
    """Means and covariances at every node, the filter's beliefs, its variances, and `seamless`."""
    K = start.mean.shape[1]
    start = start._replace(k=jnp.zeros((K, K)), logdet=jnp.zeros(()))
    end = Adjoint(0 * start.mean, 0 * start.P) if smooth else None
    _, filtered, record, seamless, _, _, smoothed = sweep(start, elements, end, tree, table)
    beliefs = Belief(*map(join_ends, start, filtered))  # pyright: ignore[reportArgumentType]
    mean, cov = beliefs.mean, beliefs.P
    if smoothed is not None and smoothed.cov is not None:
        mean = jnp.concatenate([smoothed.x, mean[..., -1:]], axis=-1)
        cov = jnp.concatenate([smoothed.cov, cov[..., -1:]], axis=-1)
    return mean, cov, beliefs, join_ends(diagonal(start.P), jnp.abs(record.before)), seamless


def idle_logdet(chain: Chain, rows: Rows) -> Stack:
    """The log-variances that the sweeps count for readings that are switched off."""
    return jnp.sum(jnp.log(jnp.where(chain.effort > 0, 1, rows.d)))


def fast_moments(
    chain: Chain, sources: Sources, smooth: bool, tree: bool
) -> tuple[Moments, Bool[Array, ""]]:
    """The moments, and whether they are accurate."""
    rows, (n, K, _) = independent_rows(chain), sources.b.shape
    wide = Sources(*(jnp.pad(x, ((0, 0), (0, _PROBES), (0, 0))) for x in sources))
    start, accurate = _start(chain, wide)
    signs = np.random.default_rng(0).standard_normal((n, K + _PROBES, 61))
    signs[:, :K] = 0
    shake = jnp.asarray(signs)[..., jnp.arange(chain.F.shape[-1]) % 61]
    elements = elements_of(chain, rows, wide)._replace(shake=shake)
    mean, cov, beliefs, before, seamless = sweep_moments(start, elements, smooth, tree, chain.table)
    assert beliefs.k is not None and beliefs.logdet is not None

    error = jnp.mean(mean[:, K:] ** 2, axis=1, keepdims=True) + before
    # A variance of 0 is exact if it was 0 before, whatever the probes say.
    accurate &= seamless & jnp.all((error <= _limit(cov) * diagonal(cov)) | (before == 0))
    accurate &= jnp.all(rows.d > 0) & jnp.all(jnp.isfinite(mean))
    accurate &= jnp.all(chain.effort * mm(rows.h**2, before[..., 1:]) <= _limit(cov) * rows.d)
    logdet = beliefs.logdet[-1] - idle_logdet(chain, rows)
    return Moments(mean[:, :K], cov, (jnp.diagonal(beliefs.k[..., -1])[:K] - logdet) / 2), accurate
