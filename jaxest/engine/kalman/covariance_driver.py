"""The covariance form over a whole record, with a check that its rounding errors are small.

A diffuse start is handled as de Jong does ("The diffuse Kalman filter", 1991): the filter starts
from a known x0, and x0 is then estimated by generalised least squares from the whole record.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...numerics.batched import (
    SMALL,
    Stack,
    diagonal,
    eye,
    invert,
    matmul,
    symmetrise,
    transpose,
    variances_through,
)
from ...numerics.indexing import gather, pad
from ...numerics.loops import Chunks, if_needed, steps_first, steps_last
from ...numerics.reductions import max_last, sum_axes
from ...numerics.tolerances import allowed_error, amplification_limit, epsilon
from .covariance import Adjoint, FilterState
from .distinct_steps import StepCache
from .model import (
    Channels,
    Element,
    Moments,
    Solution,
    Sources,
    StateSpace,
    elements_of,
    independent_channels,
    no_sources,
)
from .parallel_scan import Combined, Swept, sweep

_PROBES = 3


class Accuracy(NamedTuple):
    """What a first-order estimate of the rounding errors says about a solution."""

    nine_digits: Bool[Array, ""]
    some_digits: Bool[Array, ""]  # enough for iterative refinement to converge


class Rounding(NamedTuple):
    """The sizes that a first-order estimate of the rounding errors needs, for each column.

    With s the predicted deviations, P is rounded by about eps s s'. That moves x by eps s (s'z),
    and the stationary value by eps (s'z)^2. Errors are in units of eps, and the largest over time.
    """

    peak: Float[Array, "n K"]  # of |x|
    x_error: Float[Array, "n K"]
    energy: Float[Array, " K"]  # about the size of the stationary value
    energy_error: Float[Array, " K"]
    last_deviation: Float[Array, "n 1"]
    signal_to_noise: Float[Array, ""]  # the estimate holds only while P's rounding is below noise

    def accuracy(self, usable: Bool[Array, ""]) -> Accuracy:
        """The verdict on a solution. One that is not `usable` has no correct digit."""
        limit = amplification_limit()
        # A state that stays at zero by symmetry is judged against its own uncertainty.
        size = jnp.maximum(self.peak, self.last_deviation * jnp.sqrt(self.energy) / limit**0.5)
        small = jnp.all(self.x_error <= limit * size)
        small &= jnp.all(self.energy_error <= limit * self.energy)
        some_digits = usable & (self.signal_to_noise * epsilon() <= 1e-3)
        return Accuracy(some_digits & small & (self.signal_to_noise <= limit), some_digits)


class Factorisation(NamedTuple):
    """What gives the smoothed covariance at any time, with no further sweep.

    The columns of the means are the responses to a diffuse x0, if any, and then the probes.
    """

    filtered: FilterState  # stacks: at the start of each step
    adjoint: Adjoint  # stacks: at the end of each step
    x0_cov: Stack | None  # of a diffuse x0; zero if the prior has a covariance after all
    x0_information: Stack | None  # the diagonal of its inverse


def _invert_checked(information: Stack, roughly: bool = False) -> tuple[Stack, Bool[Array, ""]]:
    """The inverse of an information matrix, and whether it keeps nine digits, or `roughly` two."""
    P = symmetrise(invert(information))
    inflation = diagonal(P) * diagonal(information)
    limit = 0.01 / epsilon() if roughly else amplification_limit()
    return P, jnp.all((inflation > 0.5) & (inflation < limit))


def prior_state(model: StateSpace, sources: Sources) -> tuple[FilterState, Any]:
    """The state at node 0, and whether the prior has a covariance. If not, P is zero."""
    if not model.prior_is_information:
        return FilterState(model.prior, sources.b[..., 0]), jnp.ones((), bool)
    P, proper = model.prior, np.False_
    if not model.prior_is_singular:
        P, proper = _invert_checked(model.prior)
    return FilterState(jnp.where(proper, P, 0.0), jnp.zeros(sources.b.shape[:2])), proper


def prepend(first: Stack, rest: Stack) -> Stack:
    """A stack with one more node in front."""
    if first.ndim == 2 and len(first) > SMALL:  # a plain scan has left these with the nodes first
        return steps_last(jnp.concatenate([first[None], steps_first(rest)]))
    return jnp.concatenate([first[..., None], rest], axis=-1)


def _append(rest: Stack, last: Stack) -> Stack:
    return jnp.concatenate([rest, last[..., None]], axis=-1)


def solve_once(
    model: StateSpace, sources: Sources, chunks: Chunks, roughly: bool = False
) -> tuple[Solution, Accuracy]:
    """The solution of the model's system for each column, and how accurate it is.

    It is NaN if the readings hardly determine a diffuse x0, unless `roughly` will do.
    """
    channels, end = independent_channels(model), sources.r[..., -1]
    prior, proper = prior_state(model, sources)

    def start(combined: Combined) -> FilterState:
        def estimate_x0() -> Stack:
            whole = combined()
            assert whole.J is not None
            P, determined = _invert_checked(model.prior + whole.J, roughly)
            return jnp.where(
                determined, matmul(P, matmul(transpose(whole.F), end) + whole.e), np.nan
            )

        if not model.prior_is_information:
            return prior
        return prior._replace(mean=if_needed(~proper, estimate_x0, prior.mean))

    swept = sweep(start, elements_of(model, channels, sources), Adjoint(end), chunks, model.cache)
    assert swept.first is not None and swept.smoothed is not None
    x = _append(swept.smoothed.x, swept.last.mean + matmul(swept.last.P, end))
    z0 = sources.b[..., 0] if model.prior_is_information else swept.first.z
    z = prepend(z0, swept.smoothed.at_end.z)
    found = Solution(x, z, swept.smoothed.nu)
    rounding = _rounding(model, sources, channels, found, swept)
    usable = jnp.all(jnp.isfinite(x))
    if model.prior_is_information:
        # A diffuse x0 that only rounding makes observable comes out huge, and cancels in H x.
        cancelled = sum_axes(rounding.peak * max_last(jnp.abs(z)), (0,)) * epsilon()
        usable &= proper | jnp.all(cancelled <= allowed_error() * rounding.energy)
    nine_digits, some_digits = rounding.accuracy(usable)
    solution = found._replace(nu=channels.back(found.nu))
    return solution, Accuracy(nine_digits & swept.chunks_agree, some_digits)


def _rounding(
    model: StateSpace, sources: Sources, channels: Channels, solution: Solution, swept: Swept
) -> Rounding:
    """The rounding of a solution whose nu is that of the channels."""
    (x, z, nu), s = solution, jnp.sqrt(jnp.abs(swept.records.scale))
    sz = sum_axes(s * (jnp.abs(z[..., 1:]) + jnp.abs(sources.r[..., 1:])), (0,))
    x_error = max_last(s * sz[None] + jnp.abs(swept.records.mean))
    energy = jnp.abs(sum_axes(x * sources.r, (0, 2))) + jnp.abs(sum_axes(z * sources.b, (0, 2)))
    energy += sum_axes(model.effort * channels.d * nu * nu, (0, 2))
    signal_to_noise = (model.effort * matmul(jnp.abs(channels.h), s) ** 2 / channels.d).ravel()
    if model.J is not None:
        before = prepend(jnp.abs(diagonal(swept.start.P)), s[..., :-1] ** 2)
        signal_to_noise = lax.concatenate(
            [signal_to_noise, (before * diagonal(model.J)).ravel()], 0
        )
    peak, largest = max_last(jnp.abs(x)), max_last(signal_to_noise)
    return Rounding(peak, x_error, energy, max_last(sz) ** 2, s[..., -1], largest)


def filter_with_likelihood(
    start: FilterState,
    elements: Element,
    smooth: bool,
    chunks: Chunks,
    cache: StepCache | None = None,
) -> tuple[Swept, FilterState]:
    """`sweep` with the sums of the log-likelihood, and the filter's state at every node."""
    K = start.mean.shape[1]
    start = start._replace(quadratic=jnp.zeros((K, K)), logdet=jnp.zeros(()))
    end = Adjoint(0 * start.mean, 0 * start.P) if smooth else None
    swept = sweep(lambda _: start, elements, end, chunks, cache)
    return swept, jax.tree.map(prepend, start, swept.filtered)


def smoothed_moments(swept: Swept) -> tuple[Stack, Stack]:
    """The smoothed mean and covariance at every node."""
    assert swept.smoothed is not None and swept.smoothed.cov is not None
    return _append(swept.smoothed.x, swept.last.mean), _append(swept.smoothed.cov, swept.last.P)


def probes(n: int, columns: int, count: int) -> Float[Array, "n columns count"]:
    """Fixed random numbers in the last few columns, and zeros in the others."""
    numbers = np.random.default_rng(0).standard_normal((n, columns, 61))
    numbers[:, :-_PROBES] = 0
    return gather(jnp.asarray(numbers), jnp.arange(count) % 61, -1)


def updates_are_mild(h: Stack, d: Stack, scale: Stack) -> Bool[Array, ""]:
    """Whether the noise `d` of each channel stays nine digits above the rounding of h P h'."""
    return jnp.all((d > 0) & (variances_through(h, scale) <= amplification_limit() * d))


def keep_nine_digits(cov: Stack, error: Stack) -> Bool[Array, "n 1 *N"]:
    """Which variances keep nine digits, given their errors in units of the machine epsilon."""
    return error <= amplification_limit() * diagonal(cov)


def variances_are_accurate(cov: Stack, mean: Stack, scale: Stack) -> Bool[Array, ""]:
    """Whether the probes, the last columns of `mean`, show that the variances keep nine digits."""
    error = jnp.mean(mean[:, -_PROBES:] ** 2, axis=1, keepdims=True) + scale
    # A variance of 0 is exact if nothing was subtracted to reach it, whatever the probes say.
    within = keep_nine_digits(cov, error) | (scale == 0)
    return jnp.all(within) & jnp.all(jnp.isfinite(mean))


def _probed_sweep(
    model: StateSpace, sources: Sources, start: FilterState, smooth: bool, chunks: Chunks
) -> tuple[Swept, FilterState, Stack, Bool[Array, ""]]:
    """`filter_with_likelihood` with probes, the scale of rounding, and a check of the updates."""
    channels, (n, K, count) = independent_channels(model), sources.b.shape
    elements = elements_of(model, channels, sources.with_more_columns(0, _PROBES))
    probe = probes(n, K + _PROBES, count - 1)
    if model.cache is None:  # a step that changes nothing, as in padding, rounds nothing
        changes = [
            model.F - eye(model.F),
            model.G,
            channels.h,
            *([] if model.J is None else [model.J]),
        ]
        probe = jnp.where(sum_axes(lax.abs(lax.concatenate(changes, 0)), (0, 1)) == 0, 0.0, probe)
    elements = elements._replace(probe=probe)
    start = start._replace(mean=pad(start.mean, (0, 0), (0, _PROBES)))
    swept, states = filter_with_likelihood(start, elements, smooth, chunks, model.cache)
    scale = prepend(diagonal(start.P), jnp.abs(swept.records.scale))
    mild = updates_are_mild(channels.h, channels.d, model.effort * scale[..., 1:])
    return swept, states, scale, swept.chunks_agree & mild


def covariance_filter(
    model: StateSpace, sources: Sources, chunks: Chunks
) -> tuple[Moments, Bool[Array, ""]]:
    """The filtered moments at every node, and whether they are accurate."""
    start, proper = prior_state(model, sources)
    _, (P, mean, quadratic, logdet), scale, accurate = _probed_sweep(
        model, sources, start, False, chunks
    )
    assert quadratic is not None and logdet is not None
    K, unused = sources.b.shape[1], independent_channels(model).unused_logdet(model.effort)
    log_likelihood = (jnp.diagonal(quadratic[..., -1])[:K] - logdet[-1] + unused) / 2
    accurate &= proper & variances_are_accurate(P, mean, scale)
    return Moments(steps_first(mean[:, :K]), steps_first(P), log_likelihood), accurate


def with_diffuse_part(
    cov: Stack, mean: Stack, scale: Stack, factorisation: Factorisation
) -> tuple[Stack, Stack]:
    """`cov` and the scale of its rounding, with the uncertainty of a diffuse x0 added."""
    _, _, x0_cov, information = factorisation
    if x0_cov is None or information is None:
        return cov, scale
    X, x0_cov = mean[:, :-_PROBES], x0_cov[..., None]
    XC = matmul(X, x0_cov)
    scale += matmul(jnp.abs(XC), jnp.sqrt(information)[..., None]) ** 2
    scale += matmul(jnp.abs(X), jnp.sqrt(diagonal(x0_cov))) ** 2
    return cov + symmetrise(matmul(XC, transpose(X))), scale


def covariance_smoother(
    model: StateSpace, chunks: Chunks
) -> tuple[Float[Array, "N+1 n n"], Factorisation, Bool[Array, ""]]:
    """The smoothed covariances at the nodes, their factorisation, and whether they are accurate."""
    n = len(model.prior)
    sources = no_sources(model, n if model.prior_is_information else 0)
    start, proper = prior_state(model, sources)
    if model.prior_is_information:
        start = start._replace(mean=jnp.where(proper, 0.0, eye(model.prior)))
    swept, states, scale, accurate = _probed_sweep(model, sources, start, True, chunks)
    assert swept.smoothed is not None and states.quadratic is not None
    filtered = FilterState(states.P[..., :-1], states.mean[..., :-1])
    factorisation = Factorisation(filtered, swept.smoothed.at_end, None, None)
    if model.prior_is_information:
        information = model.prior - states.quadratic[:n, :n, -1]
        x0_cov, determined = _invert_checked(information)
        factorisation = factorisation._replace(
            x0_cov=jnp.where(proper, 0.0, x0_cov), x0_information=diagonal(information)
        )
        accurate &= determined
    mean, cov = smoothed_moments(swept)
    cov, scale = with_diffuse_part(cov, mean, scale, factorisation)
    accurate &= variances_are_accurate(cov, mean, scale)
    if model.prior_is_information:
        # A diffuse x0 that only rounding makes observable gives huge variances, which cancel.
        variance, channels = diagonal(cov), independent_channels(model)
        moved = variances_through(model.F, variance[..., :-1]) * epsilon() <= scale[..., 1:]
        seen = model.effort * variances_through(channels.h, variance[..., 1:])
        read = seen * epsilon() <= channels.d
        accurate &= proper | (jnp.all(moved) & jnp.all(read))
    return steps_first(cov), factorisation, accurate
