"""Filtered and smoothed moments of a chain, and their derivatives.

Values come from the fast or the careful route. Derivatives come from differentiating the plain
covariance sweeps, which stay smooth where a covariance is singular and a square root is not.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .careful import allowed_error, careful_moments, first_root
from .chain import Chain, Health, Moments, Sources, independent_rows
from .fast import elements_of, fast_moments, idle_logdet, sweep_moments
from .loops import if_needed
from .root_sweeps import Root
from .roots import factor
from .settings import Sweep
from .small import SMALL, Stack, diagonal, eye, mm, solve, tr
from .solve import healthy
from .steps import Belief


@eqx.filter_custom_jvp
def chain_moments(
    chain: Chain, sources: Sources, start: Root | None, *, smooth: bool, solver: Sweep
) -> tuple[Moments, Root | None, Health]:
    """The moments at each node, given the readings up to it or, with `smooth`, all of them.

    `start` is the prior as a root, where that holds more digits than the chain's. Given one, the
    root at the last node comes back too.
    """
    (n, K, _), last = sources.b.shape, None
    moments, accurate = fast_moments(chain, sources, smooth, solver.uses_tree)
    if start is not None:
        accurate &= ~start.flat.any()
        U = jnp.pad(factor(moments.cov[..., -1], 0).root, ((0, len(start.U) - n), (0, K)))
        last = Root(U, jnp.pad(moments.mean[..., -1], ((0, K), (0, 0))), start.flat)

    def turned(moments: Moments, source: int, place: int) -> Moments:
        """Large covariances cross the branch with the nodes first, as the sweeps hold them."""
        return (
            moments._replace(cov=jnp.moveaxis(moments.cov, source, place)) if n > SMALL else moments
        )

    def careful() -> tuple[Moments, Root | None, Health]:
        root = first_root(chain, sources) if start is None else start
        moments, root, health = careful_moments(chain, sources, root, smooth)
        return turned(moments, -1, 0), None if start is None else root, health

    if not solver.careful:
        return moments, last, healthy(sources)._replace(inaccurate=~accurate)
    fast = turned(moments, -1, 0), last, healthy(sources)
    moments, last, health = if_needed(~accurate, careful, fast)
    return turned(moments, 0, -1), last, health


def _restricted(weight: Stack) -> tuple[Stack, Stack]:
    """A generalised inverse of each weight, and its log-determinant, both smooth at fixed rank."""
    tolerance = jnp.finfo(weight.dtype).eps ** 0.8
    basis = jax.vmap(lambda M: factor(M, tolerance).inverse, -1, -1)(lax.stop_gradient(weight))
    unused = jnp.all(basis == 0, axis=1, keepdims=True)
    inner, logdet = solve(mm(basis, mm(weight, tr(basis))) + eye(weight) * unused, basis)
    return mm(tr(basis), inner), logdet


def _plain(chain: Chain, sources: Sources, smooth: bool, tree: bool) -> Moments:
    """The moments by smooth operations alone; the log-likelihood is right up to a constant."""
    rows, (n, K, _) = independent_rows(chain), sources.b.shape
    start = Belief(chain.prior, sources.b[..., 0])
    if chain.prior_is_weight:  # x0 stays apart, as n more columns, since it may have no covariance
        sources = Sources(*(jnp.pad(x, ((0, 0), (n, 0), (0, 0))) for x in sources))
        start = Belief(jnp.zeros((n, n)), jnp.eye(n, n + K))
    mean, cov, beliefs, _, _ = sweep_moments(start, elements_of(chain, rows, sources), smooth, tree)
    assert beliefs.k is not None and beliefs.logdet is not None
    k, logdet = beliefs.k, beliefs.logdet[-1] - idle_logdet(chain, rows)
    if chain.prior_is_weight:
        k = k[..., -1:] if smooth else k
        inverse, determinant = _restricted(chain.prior[..., None] - k[:n, :n])
        x0, X = mm(inverse, k[:n, n:]), mean[:, :n]
        mean, cov = mean[:, n:] + mm(X, x0), cov + mm(X, mm(inverse, tr(X)))
        logdet += determinant[-1] - _restricted(chain.prior[..., None])[1][0]
        k = k[n:, n:] + mm(k[n:, :n], x0)
    return Moments(mean, cov, (jnp.diagonal(k[..., -1]) - logdet) / 2)


def _agrees(found: Moments, plain: Moments) -> Bool[Array, ""]:
    variance = diagonal(found.cov)
    known = jnp.isfinite(variance)
    floor = 1e3 * jnp.finfo(variance.dtype).eps * jnp.where(known, variance, 0).max(-1)[..., None]
    allowed = 10 * allowed_error(variance) * variance + jnp.where(
        variance <= floor * 1e-9, floor, 0
    )
    return jnp.all(~known | (jnp.abs(diagonal(plain.cov) - variance) <= allowed))


@chain_moments.def_jvp
def _chain_moments_jvp(primals: Any, tangents: Any, *, smooth: bool, solver: Sweep) -> Any:
    """Where the plain sweeps miss the true values, their derivatives are refused too."""
    found, last, health = chain_moments(*lax.stop_gradient(primals), smooth=smooth, solver=solver)
    plain, change = eqx.filter_jvp(
        lambda c, s: _plain(c, s, smooth, solver.uses_tree), primals[:2], tangents[:2]
    )
    health = health._replace(inaccurate=health.inaccurate | ~_agrees(found, plain))
    # Zero in value, and the way by which higher derivatives reach these outputs.
    found = jax.tree.map(lambda x, p: x + (p - lax.stop_gradient(p)), found, plain)
    return (found, last, health), (change, *jax.tree.map(lambda _: None, (last, health)))
