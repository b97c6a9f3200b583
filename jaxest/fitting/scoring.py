"""Fisher scoring in a trust region, within limits: the steps towards a maximum.

With a known noise level this is Levenberg and Marquardt's method. It is written out because
optimistix's has neither limits nor noise levels among its parameters. scripts/benchmarks/fitting.py
compares the two where both apply.
"""

import operator
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..numerics.batched import solve
from ..numerics.tolerances import epsilon, half_precision
from ..runtime.host import clip, is_traced, linalg, select, xp
from ..runtime.results import has_failed
from .likelihood import Likelihood

_LARGEST_RADIUS = 3.0
_PATIENCE = 30  # steps with a slight gain, as along a valley that levels off
_REACH = 16.0  # a large change moves the predictions by so many times their distance from the data
_CRAWL = 0.1  # the length of a short step, in units of a large one

Flag: TypeAlias = Bool[Array, ""] | np.bool_


def _negligible_gain() -> float:
    """A rise of the log-likelihood that is not worth a step: 5e-14."""
    return epsilon() ** 0.85


def _slight_gain() -> float:
    """A rise that is worth only a few more steps: 2e-8."""
    return half_precision()


def _shortest_step() -> float:
    """The step, in units of a large one, below which an ascent ends: 1e-11."""
    return epsilon() ** 0.7


class Setting(NamedTuple):
    """What stays the same throughout a search. The limits are in its coordinates."""

    lower: Float[Array, " p"]
    upper: Float[Array, " p"]
    is_log: Bool[Array, " p"]
    count: int  # of the readings
    rtol: float  # of an integration


class Proposal(NamedTuple):
    """The point to try next."""

    u: Float[Array, " p"]
    scales: Float[Array, " p"]  # the units of `length`
    length: Float[Array, ""]
    expected: Float[Array, ""]  # the gain in log-likelihood
    possible: Float[Array, ""]  # the gain that a trust radius of 1 would give
    slack: Float[Array, ""]  # by which the integrator's tolerances may be multiplied there


class Ascent(NamedTuple):
    """The best point so far, and what the steps to it have shown."""

    done: Flag
    u: Float[Array, " p"]
    here: Likelihood
    slack: Float[Array, ""]  # that of `here`; infinite if the next trial replaces it in any case
    typical: Float[Array, " p"]  # each parameter's first known size; 0 until it has one
    extra: Float[Array, "p p"]  # curvature that the information lacks
    stretch: Float[Array, "p p"]  # shrinks the information along steps that were too short
    radius: Float[Array, ""]
    proposal: Proposal
    slight_steps: Int[Array, ""]  # how many in a row could gain only slightly
    blocked: Bool[Array, " p"]  # these are held until the others have found their best


def ascent_from(u: Array, typical: Array, slack: Array, like: Likelihood, on: Setting) -> Ascent:
    """An ascent whose first trial is `u`. `like` gives the shapes of a likelihood."""
    one, unit = u.dtype.type(1), xp.eye(len(u), dtype=u.dtype)
    first = Proposal(u, sizes_at(u, typical, on), 0 * one, 0 * one, 0 * one, slack)
    return Ascent(
        done=np.False_,
        u=u,
        here=like,
        slack=one * np.inf,
        typical=typical,
        extra=0 * unit,
        stretch=unit,
        radius=one / 2,
        proposal=first,
        slight_steps=xp.asarray(0),
        blocked=xp.zeros(len(u), bool),
    )


def misfit_of(here: Likelihood) -> Float[Array, ""]:
    """The sum of the squared residuals, each times its weight."""
    squares = jax.tree.map(lambda z: z**2, here.residuals)
    if here.weights is not None:
        squares = jax.tree.map(operator.mul, squares, here.weights)
    return sum(map(xp.nansum, jax.tree.leaves(squares)))  # pyright: ignore


def sizes_at(u: Array, typical: Array, on: Setting) -> Float[Array, " p"]:
    """The most that counts as a large change: a factor of e, or else the parameter's own size."""
    size = xp.maximum(abs(u), typical)
    return xp.where(on.is_log | (size == 0), 1.0, size)


def pushes_on_limit(u: Array, g: Array, on: Setting) -> Bool[Array, " p"]:
    """Which parameters are at a limit, with a slope `g` that does not lead away from it."""
    return ((u <= on.lower) & (g <= 0)) | ((u >= on.upper) & (g >= 0))


def inverse_in_units(information: Array, units: Array) -> Float[Array, "p p"]:
    """The inverse of `information` in these `units`, with its diagonal then raised to 1."""
    unit = xp.eye(len(units), dtype=units.dtype)
    scaled = xp.where(unit > 0, 1 + 1e3 * epsilon(), information * units * units[:, None])
    return _solve_each(scaled[..., None], unit)[..., 0]


def _scales(sizes: Array, here: Likelihood, spread: Array) -> Float[Array, " p"]:
    """What counts as a large change: `spread` standard errors, but no more than `sizes`.

    So the size of a parameter with a far origin, such as a time on the Unix clock, has no effect.
    """
    alone = 1 / xp.hypot(1 / sizes, xp.sqrt(here.information.diagonal()) / spread)
    return alone * xp.sqrt(abs(inverse_in_units(here.information, alone / spread).diagonal()))


def _with_proposal(state: Ascent, on: Setting) -> Ascent:
    u, here, typical = state.u, state.here, state.typical
    spread = _REACH * xp.sqrt(on.count + misfit_of(here))
    reach = xp.minimum(spread / xp.sqrt(here.information.diagonal()), on.upper - on.lower)
    typical = xp.where((typical == 0) & xp.isfinite(reach), reach, typical)
    scales = _scales(sizes := sizes_at(u, typical, on), here, spread)
    is_free = ~pushes_on_limit(u, here.gradient, on) & ~state.blocked
    free = xp.where(is_free, scales, 0.0)
    g, M = here.gradient * free, _curvature(state) * free * free[:, None]
    steps = _steps_within(g, M, xp.asarray([state.radius, 1.0], u.dtype))

    def gain(step: Array) -> Array:
        return step @ (g - M @ step / 2)

    trial = clip(u + steps[0] * free, on.lower, on.upper)
    length, expected = linalg.norm(steps[0]), gain((trial - u) / scales)
    # The integrator's error should move the fit by a hundredth of the step at most.
    strength = (here.information.diagonal() * is_free * sizes * sizes).sum()
    slack = xp.fmax(xp.sqrt(expected / strength) / (100 * on.rtol), 1.0)
    proposal = Proposal(trial, scales, length, expected, gain(steps[1]), slack)
    return state._replace(typical=typical, proposal=proposal)


def _curvature(state: Ascent) -> Float[Array, "p p"]:
    return state.stretch.T @ state.here.information @ state.stretch + state.extra


def after_trial(state: Ascent, there: Likelihood, slack: Array, on: Setting) -> Ascent:
    """The ascent, once its proposal has been evaluated with the integrator's `slack`."""
    u, here, held, radius, proposal = state.u, state.here, state.slack, state.radius, state.proposal
    step, expected, one = proposal.u - u, proposal.expected, u.dtype.type(1)
    fresh, usable, negligible = xp.isinf(held), ~has_failed(there.result), _negligible_gain()
    # Near the maximum the gain is lost in the integrator's error, but the slopes still show it.
    noise = 10 * on.rtol * (abs(here.value) + on.count)
    by_slopes, gain = (here.gradient + there.gradient) @ step / 2, there.value - here.value
    is_lost = (expected < noise * held) & (gain > -noise * xp.maximum(held, 1e3))
    ratio = select(usable & (expected > 0), select(is_lost, by_slopes, gain) / expected, -one)
    grown = select(ratio > 0.75, xp.maximum(radius, 2 * proposal.length), radius)
    next_radius = select(ratio < 0.25, proposal.length / 4, xp.minimum(grown, _LARGEST_RADIUS))
    # A small step that fails may be the fault of a rough integration, and not of its length.
    doubtful = ~fresh & (held > 1) & (ratio < 0.25) & (expected < 1)
    extra = _missing_curvature(state.extra, step, here, there, expected > 1e3 * negligible)
    state = state._replace(
        radius=select(fresh | doubtful, radius, next_radius),
        extra=select(usable & ~fresh & (expected < 1), extra, state.extra),
        stretch=_stretched(state, step, ratio),
    )
    state = select(
        fresh | (ratio > 1e-4), state._replace(u=proposal.u, here=there, slack=slack), state
    )
    state = _with_proposal(state, on)
    proposal = state.proposal
    slight_steps = (state.slight_steps + 1) * (proposal.possible <= _slight_gain())
    state = state._replace(slight_steps=slight_steps)
    done = (proposal.possible <= negligible) | (abs(proposal.expected) <= negligible / 10)
    done |= ~(proposal.length > _shortest_step()) | (fresh & ~usable) | (slight_steps > _PATIENCE)
    # An ascent ends only on an evaluation at the solver's own tolerance.
    again = (state.slack > 1) & (done | doubtful)
    exactly = state._replace(slack=one * np.inf, proposal=proposal._replace(u=state.u, slack=one))
    released = ascent_from(state.u, state.typical, one, state.here, on)
    state = select(again, exactly, state._replace(done=done))
    return select(done & state.blocked.any(), released, state)


def _stretched(state: Ascent, step: Array, ratio: Array) -> Float[Array, "p p"]:
    """`stretch` after a step that gained `ratio` times what was expected.

    A prediction with a relative error that is far too large has a likelihood with almost no
    curvature, but all its information. Plain steps would crawl there. A gain of twice the expected
    one shows this, and the next step in that direction is then up to four times as long.
    """
    stretch, unit = state.stretch, np.eye(len(step), dtype=step.dtype)
    pull = stretch.T @ state.here.information @ stretch @ step
    shrink = 1 - xp.sqrt(xp.maximum(2 - ratio, 0.25))
    longer = stretch @ (unit - shrink * step[:, None] * pull / (step @ pull))
    proposal = state.proposal
    is_short = (ratio > 1.5) & (proposal.length < _CRAWL) & (step @ pull > proposal.expected)
    return select(is_short, longer, select(ratio > 0.75, stretch, unit))


def _missing_curvature(
    extra: Array, step: Array, here: Likelihood, there: Likelihood, may_grow: Flag
) -> Float[Array, "p p"]:
    """`extra`, updated by the change of the gradient over a step, as in Dennis's NL2SOL.

    Where residuals are large, the information understates the curvature, and plain steps overshoot.
    A step so short that rounding matters may only shrink `extra`.
    """
    change = here.gradient - there.gradient - (here.information + there.information) @ step / 2
    seen, held = change @ step, step @ extra @ step
    extra = select(held > xp.maximum(seen, 0), extra * xp.maximum(seen / held, 0.25), extra)
    rest = change - extra @ step
    along = rest @ step
    return select(may_grow & (along > abs(seen) / 10), extra + rest[:, None] * rest / along, extra)


def _solve_each(M: Float[Array, "p p count"], b: Float[Array, "p k"]) -> Float[Array, "p k count"]:
    if is_traced((M, b)):
        return solve(M, b[..., None])[0]
    try:
        return np.moveaxis(np.linalg.solve(M.T, b[None]), 0, -1)  # pyright: ignore
    except np.linalg.LinAlgError:  # only a likelihood that failed has such a matrix
        return M[:, : b.shape[1]] * np.nan


def _steps_within(g: Array, M: Array, radii: Array) -> Float[Array, "radii p"]:
    """For each radius, the least damped of the steps (M + damping I)^-1 g that is no longer."""
    norm, unit = partial(linalg.norm, axis=0), np.eye(len(g), dtype=g.dtype)[..., None]
    halvings = 2 ** -np.arange(96 if epsilon() < 1e-10 else 48, dtype=g.dtype)
    # The floor keeps directions that the data do not determine from moving with the rounding.
    floored = M[..., None] * (1 + 1e3 * epsilon() * unit)
    steps = _solve_each(floored + unit * (norm(g) / radii.min() * halvings), g[:, None])[:, 0]
    steps = xp.where(norm(g) > 0, steps, 0.0)
    fits = xp.cumprod(norm(steps) <= 1.001 * radii[:, None], axis=1)
    return steps.T[xp.maximum(fits.sum(1) - 1, 0)]
