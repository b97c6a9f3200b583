"""The discretisation: from a problem and a request to a state-space model and its sources."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...model.arrays import as_vector
from ...model.problem import Problem, mean_square_prior, sampled_sensors
from ...model.request import Request
from ...model.signals import value_at
from ...model.targets import Functional, InputAt, StateAt
from ...numerics.batched import SMALL, Stack, diagonal, matmul, transpose
from ...numerics.indexing import gather, pad
from ...numerics.loops import steps_first, steps_last
from ...numerics.reductions import sum_axes
from ...numerics.tolerances import is_single
from ...runtime.results import RESULTS, first_failure
from ...runtime.route import Route
from ..continuous.augmentation import coefficients_of, initial_prior, lacks_stationary_state
from ..continuous.coefficients import Coefficients
from ..continuous.terms import Passed, Sizes
from ..kalman.model import Diagnostics, Moments, Sources, StateSpace
from .conditioning import Conditioning, conditioning_of, is_ill_conditioned, is_out_of_range
from .method import spans_of
from .observations import (
    SampleRows,
    describe_samples,
    has_independent_channels,
    known_parts,
    on_nodes,
)
from .timeline import Timeline, jump_sizes, timeline_of


class Discretised(NamedTuple):
    """A problem on its timeline. Node j of that is node j + 1 of the model, whose node 0 is x0."""

    model: StateSpace
    sources: Sources
    constant: Float[Array, "K K"]  # what the sources add to the stationary value by themselves
    logdet: Float[Array, ""]  # what continuous sensors add to the log-variances of the likelihood
    timeline: Timeline
    coefficients: Coefficients
    passed: Passed
    samples: dict[str, SampleRows]
    offsets: dict[str, Float[Array, "count m"]]  # the known parts of readings, if there are such
    present: Bool[Array, "m N"]  # which channels are read at each node
    integration_failed: Bool[Array, ""] | bool
    conditioning: Conditioning
    not_stationary: Bool[Array, ""] | bool = False

    def result(
        self,
        invalid: Bool[Array, ""] | bool,
        diagnostics: Diagnostics,
        cov: Float[Array, "N+1 n n"] | None = None,
    ) -> RESULTS:
        """How a computation on this model ended. `cov` is what it found at the nodes, if any."""
        inaccurate = jnp.any(diagnostics.inaccurate)
        if self.conditioning.information is not None:
            variance = self.model.process_variance
            if cov is not None:
                variance = jnp.maximum(variance, diagonal(steps_last(cov[1:])))
            inaccurate |= is_ill_conditioned(self.conditioning.information, variance)
        if is_single():
            inaccurate |= is_out_of_range(self.model, self.timeline.times[-1])
        return first_failure(
            (invalid, RESULTS.invalid_input),
            (self.not_stationary, RESULTS.not_stationary),
            (self.coefficients.unresolved, RESULTS.unresolved_switch),
            (self.conditioning.singular, RESULTS.singular_noise),
            (self.integration_failed, RESULTS.integration_failed),
            (jnp.any(diagnostics.contradictory), RESULTS.singular_noise),
            (inaccurate, RESULTS.lost_precision),
        )

    def at(self, group: Hashable, values: Array, *, nodes_first: bool = False) -> Array:
        """`values` (..., nodes) at the events of a group, which come first in the result.

        The groups are "queries" and ("reading", name).
        """
        count = len(values) if nodes_first else values.shape[-1]
        nodes = self.timeline.nodes_of(group) + (count - len(self.timeline.times))
        if nodes_first:
            return gather(values, nodes, 0)
        if (
            self.coefficients.sizes.total > SMALL
        ):  # a plain scan has left these with the nodes first
            return gather(steps_first(values), nodes, 0)
        return steps_first(gather(values, nodes, -1))

    def segments_of(self, group: Hashable) -> tuple[Passed, Array]:
        """What `Coefficients.on_segment` needs at the events of a group, and their times."""
        passed = [self.at(group, counts) for counts in self.passed]
        return passed, self.at(group, self.timeline.times)

    @property
    def precedes_queries(self) -> Bool[Array, " N"]:
        """Which nodes come before a query at their own time: all but readings and the end."""
        groups, event = self.timeline.groups, self.timeline.event
        firsts = [groups["reading", name][0] for name in self.samples]
        return (event >= 0) & (event < min(firsts, default=len(event)))

    def before_resets(self, z: Stack) -> Stack:
        """An adjoint at the nodes, as it is before any integrator starts afresh there."""
        kept = _not_reset(self.timeline, self.samples)
        return z if kept is None else z * kept

    def unit_readings(self) -> Sources:
        """The sources, then a column for each reading of each sensor, in which it alone is 1."""
        y, units = self.sources.y, []
        for name, sample in self.samples.items():
            nodes = self.timeline.nodes_of(("reading", name))
            here = nodes[:, None, None] == jnp.arange(y.shape[-1])
            unit = here & jnp.eye(len(y), len(sample.H), dtype=bool)[:, None, :, None]
            units.append(lax.collapse(unit, 1, 3) & self.present[:, None])
        wider = jnp.concatenate([y, *units], axis=1)
        return self.sources.with_more_columns(0, wider.shape[1] - y.shape[1])._replace(y=wider)

    def with_data_sets(self, data: dict[str, Float[Array, "S count m"]]) -> Sources:
        """The one column of the sources for each of S data sets, with its readings added."""
        y = jnp.zeros((len(self.present), 1, self.present.shape[1]))
        for name, sets in data.items():
            values = pad(sets.transpose(2, 0, 1), (0, len(y) - sets.shape[2]))
            y = self.timeline.place(("reading", name), values, y)
        b, r = (jnp.broadcast_to(x, (len(x), y.shape[1], x.shape[2])) for x in self.sources[:2])
        return Sources(b, r, self.sources.y + jnp.where(self.present[:, None], y, 0.0))

    def log_likelihood(self, moments: Moments) -> Float[Array, ""]:
        """The log-likelihood of the first column, with the terms that the filter leaves out."""
        effort = self.model.effort
        units = jnp.log(2 * np.pi / jnp.where(effort > 0, effort, 1.0))
        units = jnp.sum(jnp.where(self.present & (effort > 0), units, 0.0))
        return moments.log_likelihood[0] + (self.constant[0, 0] - self.logdet - units) / 2


def events_of(problem: Problem, request: Request) -> dict[Hashable, Array]:
    """The times of targets, queries, readings and opening windows, in their order at a tie."""
    instants = [t.t for t in request.targets if isinstance(t, StateAt | InputAt)]
    groups: dict[Any, Array] = {"instants": jnp.stack(instants)} if instants else {}
    queries = {} if request.times is None else {"queries": request.times}
    sensors = sampled_sensors(problem)
    readings = {("reading", name): s.ts for name, s in sensors.items()}
    groups.update(readings | queries if request.after else queries | readings)
    groups.update({("opening", n): s._starts for n, s in sensors.items() if s._integrators})
    return groups


def _point_weights(
    problem: Problem, request: Request, timeline: Timeline, sizes: Sizes, centre: Stack
) -> tuple[Float[Array, "n K N+1"], Float[Array, " K"]]:
    """The targets' weights on the nodes, and the part of each target that is known."""
    total, K, f0 = sizes.total, request.columns, mean_square_prior(problem).f0
    on_x0, known, weights = [jnp.zeros(total)] * K, [jnp.zeros(())] * K, []

    def in_column(weight: Array, column: int, first: int = 0) -> Stack:
        return pad(weight[:, None], (first, total - first - len(weight)), (column, K - column - 1))

    for column, target in enumerate(request.targets, request.centred):
        if isinstance(target, Functional) and target.a is not None:
            a = as_vector(target.a, len(centre))
            on_x0[column], known[column] = pad(a, (0, total - len(a))), jnp.sum(a * centre)
        elif isinstance(target, StateAt):
            weights.append(in_column(as_vector(target.c, sizes.state), column))
        elif isinstance(target, InputAt):
            w = as_vector(target.w, sizes.input)
            weights.append(in_column(w, column, sizes.state))
            for given in (f0, request.extra_input):
                known[column] += 0 if given is None else jnp.sum(w * value_at(given, target.t))
    rest = jnp.zeros((total, K, len(timeline.times)))
    if not K:
        return pad(rest, (0, 0), (0, 0), (1, 0)), jnp.zeros(0)
    if weights:
        rest = timeline.place("instants", jnp.stack(weights, axis=-1), rest)
    return lax.concatenate([jnp.stack(on_x0, axis=1)[..., None], rest], 2), jnp.stack(known)


def _in_column(timeline: Timeline, values: Any, m: int, column: int, K: int) -> Stack:
    """Values per sample, by sensor, as one column on the nodes: (m, K, N)."""
    placed = jnp.zeros((m, len(timeline.times)))
    for name, y in values.items():
        if ("reading", name) in timeline.groups:
            placed = timeline.place(("reading", name), pad(y.T, (0, m - y.shape[1])), placed)
    return pad(placed[:, None], (0, 0), (column, K - column - 1))


def _not_reset(timeline: Timeline, samples: dict[str, SampleRows]) -> Array | None:
    """(n, 1, N), false for an integrator at the node where its window opens; None without any."""
    each = [
        timeline.place(("opening", name), ~sample.cleared, True)[:, None]
        for name, sample in samples.items()
        if sample.cleared is not None
    ]
    return functools.reduce(jnp.logical_and, each) if each else None


def discretise(problem: Problem, request: Request, route: Route) -> Discretised:
    """The state-space model of `problem`, with the sources that `request` asks for."""
    coefficients, system, K = coefficients_of(problem, request), problem.system, request.columns
    sizes, jumps = coefficients.sizes, system.jumps if request.centred else None

    # The nodes, and the dynamics from each to the next.
    events = events_of(problem, request)
    timeline, passed = timeline_of(system, coefficients.timed(), events, {"jumps": jumps})
    segments = timeline.starts, timeline.times
    spans, cache, failed = spans_of(coefficients, passed, *segments, route)
    F, G, J, b, e, k, logdet = spans
    samples = describe_samples(problem, sizes, request.gaps(problem), request.alpha)
    if (kept := _not_reset(timeline, samples)) is not None:
        F, G, b, cache = F * kept, G * kept * kept[:, 0], b * kept, None
    if jumps is not None:
        b += pad(jump_sizes(system, timeline, sizes.total)[:, None], (0, 0), (0, K - 1))

    # The prior and the targets.
    is_information = mean_square_prior(problem)._is_set and not request.proper_prior
    prior, C, centre = initial_prior(problem, sizes, is_information)
    r, known = _point_weights(problem, request, timeline, sizes, centre)
    r += pad(e, (0, 0), (0, 0), (0, 1))
    constant = sum_axes(k, (-1,)) if coefficients.sources else jnp.zeros((K, K))
    if request.centred:
        start = pad(centre[:, None], (0, sizes.total - len(centre)))
        start = start if C is None else matmul(C, start)
        b += pad(start[..., None], (0, 0), (0, K - 1), (0, len(timeline.times) - 1))
        constant += pad(known[None], (0, K - 1)) + pad(known[:, None], (0, 0), (0, K - 1))

    # The readings.
    independent = has_independent_channels(problem)
    H, R, effort, present = on_nodes(timeline, samples, sizes, independent=independent)
    data, offsets = request.data or {}, known_parts(problem, request)
    data = data | {name: data.get(name, 0) - offset for name, offset in offsets.items()}  # pyright: ignore
    y = jnp.where(present[:, None], _in_column(timeline, data, len(H), 0, K), 0.0)
    if request.weights is not None:
        own = _in_column(timeline, request.weights, len(H), request.centred, K)
        r -= pad(matmul(transpose(H), own), (0, 0), (0, 0), (1, 0))
        for name, offset in offsets.items():
            part = jnp.sum(request.weights[name] * offset)  # pyright: ignore
            constant = constant.at[(0, 1), (1, 0)].add(-part)
    if not request.use_observations:
        H, R, y = H[:0], R[:0, :1], y[:0]

    free_input = coefficients.Q2 is not None and sizes.input_states > 0  # at the start
    model = StateSpace(prior, F, G, J, H, R, effort, is_information, cache, free_input)
    return Discretised(
        model if C is None else model.with_first_transition(C),
        Sources(pad(b, (0, 0), (0, 0), (1, 0)), r, y),
        constant,
        jnp.zeros(()) if logdet is None else jnp.sum(logdet),
        timeline,
        coefficients,
        passed,
        samples,
        offsets,
        present,
        failed,
        conditioning_of(coefficients, passed, timeline),
        lacks_stationary_state(problem),
    )
