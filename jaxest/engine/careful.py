"""The careful route: square-root sweeps, run twice to see whether rounding decides the answer.

The second run disturbs its input in the last digits and draws the line of rank elsewhere. Where the
two disagree, floating point cannot serve, and the caller reports that in place of a number.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .chain import Chain, Health, Moments, Rows, Solution, Sources, independent_rows
from .fast import elements_of, idle_logdet
from .root_sweeps import Root, Rounding, Step, add_source, advance, retreat
from .roots import Matrix, compress, factor, product
from .sharing import looked_up, slots_of
from .small import Stack, mm, tr
from .steps import Element

_MOST_COLUMNS = 64  # solved together; a root's memory grows with their square


def allowed_error(like: Array) -> float:
    """The relative error beyond which a result is refused: 6e-6 in 64 bits."""
    return float(jnp.finfo(like.dtype).eps) ** (1 / 3)


def _disturbed(x: Element, amount: Array, index: Array) -> Element:
    def jog(a: Array) -> Array:
        phase = np.random.default_rng(a.size).uniform(0, 7, a.shape)
        return a * (1 + 2 * amount * jnp.cos(phase * (index + 1)))

    swell = lambda M: None if M is None else M * (1 + 8 * len(M) * amount * jnp.eye(len(M)))
    return x._replace(F=jog(x.F), G=swell(x.G), J=swell(x.J), y=jog(x.y), e=jog(x.e), b=jog(x.b))


def first_root(chain: Chain, sources: Sources) -> Root:
    """The prior as a root."""
    (n, K, _), eps = sources.b.shape, jnp.finfo(chain.F.dtype).eps
    prior = factor(chain.prior, 8 * n * eps)
    if chain.prior_is_weight:
        U = jnp.vstack([prior.inverse, prior.null])
        flat = jnp.pad(jnp.any(prior.null != 0, axis=1), (n, 0))
        return Root(jnp.pad(U, ((0, 0), (0, K))), jnp.zeros((n + K, K)), flat)
    mean = jnp.pad(sources.b[..., 0], ((0, K), (0, 0)))
    return Root(jnp.pad(prior.root, ((0, 0), (0, K))), mean, jnp.zeros(n, bool))


def _twice(
    chain: Chain, sources: Sources, rows: Rows, start: Root, finish: Callable[..., Any]
) -> Any:
    """`finish(elements, roots before each, steps, last root, rank tolerance)` of both runs."""
    n, eps = len(chain.prior), float(jnp.finfo(chain.F.dtype).eps)
    elements, strength = elements_of(chain, rows, sources), jnp.sqrt(chain.effort)
    elements = elements._replace(h=elements.h * strength, y=elements.y * strength)
    elements = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), elements), slots_of(chain.table)

    def run(settings: Array) -> Any:
        amount, rounding = settings[0], Rounding(settings[1], settings[2])

        def step(root: Root, x: tuple[Any, Array]) -> tuple[Root, Any]:
            element = _disturbed(looked_up(chain.table, *x[0]), amount, x[1])
            after, record = advance(root, element, rounding)
            return after, (root, record)

        last, (roots, steps) = lax.scan(step, start, (elements, jnp.arange(len(strength))))
        last = add_source(last, sources.r[..., -1], rounding.rank)
        return finish(elements, roots, steps, last, rounding.rank)

    both = lax.map(run, jnp.array([[0, 2 * n * eps, eps**0.65], [eps, 0, eps**0.72]]))
    return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)


def _free(root: Root) -> Matrix:
    return jnp.where(root.flat[:, None], 0, root.U)


def _append(rest: Array, last: Array) -> Stack:
    return jnp.moveaxis(jnp.concatenate([rest, last[None]]), 0, -1)


def _surprise(steps: Step) -> Array:
    readings = [r for r in (steps.read, steps.watched) if r is not None]
    return sum((jnp.sum(r.surprise**2, axis=(0, 1)) for r in readings), jnp.zeros(()))


def _close(a: Stack, b: Stack, size: Stack) -> Bool[Array, ""]:
    """Whether a and b agree to the allowed share of `size`, or far better than their peak."""
    allowed, peak = allowed_error(a), jnp.max(jnp.abs(a), axis=-1, keepdims=True)
    return jnp.all(jnp.abs(a - b) <= allowed * size + allowed**2 * peak)


def careful_solve(chain: Chain, sources: Sources) -> tuple[Solution, Health]:
    """The solution. Directions that nothing determines get one of their possible values."""
    rows, n = independent_rows(chain), len(chain.prior)
    if sources.b.shape[1] > _MOST_COLUMNS:
        one = lambda column: careful_solve(chain, jax.tree.map(lambda x: x[:, None], column))
        found, (inaccurate, clash, loose) = jax.vmap(one, 1)(sources)
        found = jax.tree.map(lambda x: jnp.swapaxes(x[:, :, 0], 0, 1), found)
        return found, Health(inaccurate.any(), clash.any(), loose[..., 0].T)

    def finish(elements: Any, roots: Root, steps: Step, last: Root, _: Array) -> Any:
        def back(carry: tuple[Matrix, Matrix], x: Any) -> tuple[Any, Any]:
            (w, z), (element, root, step) = carry, x
            w = step.shift + step.T.T @ w
            z, (at_end, weights) = retreat(z, looked_up(chain.table, *element), step)
            spread = jnp.linalg.norm(_free(root)[:, :n], axis=0)
            return (w, z), (root.mean[:n] + root.U[:, :n].T @ w, spread, at_end, weights)

        w = _free(last)[:, n:]
        (_, z), (x, spread, zs, weights) = lax.scan(
            back, (w, sources.r[..., -1]), (elements, roots, steps), reverse=True
        )
        x = _append(x, last.mean[:n] + last.U[:, :n].T @ w)
        spread = _append(spread, jnp.linalg.norm(_free(last)[:, :n], axis=0))[:, None]
        energy = jnp.sum(w**2, 0) + jnp.sum(steps.dropped, 0) + _surprise(steps)
        z = jnp.concatenate([(sources.b[..., 0] if chain.prior_is_weight else z)[None], zs])
        loose = jnp.where(last.flat[:, None], last.U, 0)[-n:, n:]
        size = jnp.abs(x) + spread * jnp.sqrt(energy)[:, None]
        return x, z, weights, size, energy, loose, jnp.any(steps.read.clash)

    (x, z, weights, size, energy, loose, clash), other = _twice(
        chain, sources, rows, first_root(chain, sources), finish
    )
    on = chain.effort > 0
    nu = jnp.moveaxis(weights, 0, -1) / jnp.sqrt(jnp.where(on, chain.effort, 1))
    nu = jnp.where(
        on, nu, (mm(rows.E, sources.y) - mm(rows.h, x[..., 1:])) / jnp.where(on, 1, rows.d)
    )
    exact = jnp.any(rows.d == 0)  # then an energy may be zero, and only its rounding be left
    allowed = allowed_error(x) * (energy + _counted(sources)) + _cancelled(chain, rows, sources)
    same_energy = jnp.abs(energy - other[4]) <= allowed
    accurate = _close(x, other[0], size) & (jnp.all(same_energy) | exact)
    return Solution(x, jnp.moveaxis(z, 0, -1), mm(tr(rows.E), nu)), Health(~accurate, clash, loose)


def _counted(sources: Sources) -> Array:
    """A misfit is judged against the number of readings, since it may itself be near zero."""
    return 100.0 * jnp.sum(sources.y != 0, axis=(0, 2))


def _cancelled(chain: Chain, rows: Rows, sources: Sources) -> Array:
    """What rounding leaves of a misfit of zero, when a free start undoes a known motion."""
    known = jnp.max(jnp.abs(sources.b[..., 1:]), axis=-1, keepdims=True, initial=0)
    seen = mm(jnp.abs(rows.h), jnp.broadcast_to(known, (*known.shape[:2], rows.h.shape[-1])))
    energy = jnp.sum(chain.effort * seen**2 / jnp.where(rows.d > 0, rows.d, 1), axis=(0, 2))
    return (1e3 * jnp.finfo(energy.dtype).eps) ** 2 * energy


def _covariance(finite: Matrix, infinite: Matrix, tolerance: Array) -> Matrix:
    """finite' finite + infinity times infinite' infinite."""
    unbounded = product(infinite.T, infinite, tolerance)
    return jnp.where(unbounded == 0, finite.T @ finite, jnp.sign(unbounded) * jnp.inf)


def careful_moments(
    chain: Chain, sources: Sources, start: Root, smooth: bool
) -> tuple[Moments, Root, Health]:
    """The moments and the last root. A variance is infinite where nothing determines the state."""
    rows, (n, K, _) = independent_rows(chain), sources.b.shape

    def finish(_: Any, roots: Root, steps: Step, last: Root, tolerance: Array) -> Any:
        def moments(root: Root, w: Matrix, Y: Matrix, flat: Matrix) -> tuple[Matrix, Matrix]:
            U = root.U[:, :n]
            cov = _covariance(Y @ U, product(flat, U, tolerance), tolerance)
            return root.mean[:n] + U.T @ w, cov

        def unsmoothed(root: Root) -> tuple[Matrix, Matrix, Matrix]:
            flat = jnp.diag(root.flat * 1.0)
            return _free(root)[:, n:], jnp.eye(len(flat)) - flat, flat

        def back(carry: Any, x: tuple[Root, Step]) -> tuple[Any, Any]:
            (w, Y, flat), (root, step) = carry, x
            if smooth:
                Y, _ = compress(jnp.vstack([Y @ step.T, step.D]), len(Y))
                carry = (step.shift + step.T.T @ w, Y, product(flat, step.T, tolerance))
            return carry, moments(root, *(carry if smooth else unsmoothed(root)))

        end = unsmoothed(last)
        _, earlier = lax.scan(back, end, (roots, steps), reverse=True)
        mean, cov = map(_append, earlier, moments(last, *end))
        value = 2 * jnp.diagonal(last.mean[n:]) + jnp.sum(end[0] ** 2, 0) + steps.dropped.sum(0)
        logdet = sum(jnp.sum(r.logdet) for r in (steps.read, steps.watched) if r is not None)
        score = value - _surprise(steps) - logdet + idle_logdet(chain, rows)
        # The sums of the sources are spent: they now count as part of the mean.
        afresh = Root(last.U.at[:, n:].set(0), jnp.pad(mean[..., -1], ((0, K), (0, 0))), last.flat)
        return Moments(mean, cov, score / 2), afresh, jnp.any(steps.read.clash)

    (found, last, clash), (other, _, _) = _twice(chain, sources, rows, start, finish)
    variance, check = (jnp.diagonal(m.cov).T[:, None] for m in (found, other))
    known = jnp.isfinite(variance)
    accurate = jnp.all(known == jnp.isfinite(check)) & ~jnp.any(jnp.isnan(variance))
    variance, check = jnp.where(known, variance, 0), jnp.where(known, check, 0)
    allowed, eps = allowed_error(variance), jnp.finfo(variance.dtype).eps
    # Noise-free readings leave variances of zero, which only an absolute error can describe.
    floor = jnp.any(rows.d == 0) * 1e3 * eps * jnp.max(chain.added_variance, axis=-1, keepdims=True)
    accurate &= jnp.all(
        jnp.abs(variance - check) <= allowed * variance + floor + _rounded(variance)
    )
    mean, other_mean = (jnp.where(known, m.mean, 0) for m in (found, other))
    accurate &= _close(mean, other_mean, jnp.abs(mean) + 100 * jnp.sqrt(variance))
    return found, last, Health(~accurate, clash, jnp.zeros((n, K)))


def _rounded(variance: Stack) -> Stack:
    """What is left of a variance of zero when its root is rounded beside its neighbours in time."""
    near = jnp.maximum(jnp.roll(variance, 1, -1), jnp.roll(variance, -1, -1))
    return (100 * jnp.finfo(variance.dtype).eps) ** 2 * near
