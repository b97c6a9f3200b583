"""From a problem and a request to a chain and its sources."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..model.arrays import as_columns, as_square, as_vector
from ..model.priors import Ellipsoid
from ..model.problem import Problem
from ..model.results import RESULTS, first_failure
from ..model.sensors import Averages
from ..model.signals import value_at
from ..model.targets import Functional, InputAt, StateAt
from .chain import Chain, Health, Sources
from .constant import constant_spans, is_exact
from .field import Field
from .readings import Sampled, describe_samples, on_nodes, sampled_sensors
from .request import Request, field_of, initial_centre, mean_square_prior
from .settings import Solver
from .small import SMALL, Stack, diagonal, mm
from .span import Span
from .terms import Sizes
from .timeline import Timeline, merge
from .varying import varying_spans
from .watching import Sharpness, is_blurred, sharpness


class Assembly(NamedTuple):
    """Node j of the timeline is node j + 1 of the chain, whose node 0 is x0."""

    chain: Chain
    sources: Sources
    constant: Float[Array, "K K"]  # what the sources add to the stationary value by themselves
    logdet: Float[Array, ""]  # what the spans add to the log-variances of the likelihood
    timeline: Timeline
    field: Field
    passed: list[Int[Array, " N"]]
    samples: dict[str, Sampled]
    present: Bool[Array, "m N"]
    unintegrated: Bool[Array, ""]
    sharpness: Sharpness

    def at(self, group: Hashable, values: Array) -> Array:
        """`values` (..., nodes) at the events of a group, which come first in the result."""
        offset = values.shape[-1] - len(self.timeline.times)
        nodes = self.timeline.nodes_of(group) + offset
        if self.field.sizes.total > SMALL:  # the sweeps have left these with the nodes first
            return jnp.moveaxis(values, -1, 0)[nodes]
        return jnp.moveaxis(values[..., nodes], -1, 0)

    def segments_of(self, group: Hashable) -> tuple[list[Array], Array]:
        """What `Field.on_segment` needs at the events of a group, and their times."""
        passed = [self.at(group, counts) for counts in self.passed]
        return passed, self.at(group, self.timeline.times)

    def unit_readings(self) -> Sources:
        """The sources, then a column for each reading of each sensor, in which it alone is 1."""
        (b, r, y), units = self.sources, []
        for name, sample in self.samples.items():
            nodes = self.timeline.nodes_of(("reading", name))
            here = nodes[:, None, None] == jnp.arange(y.shape[-1])
            unit = here & jnp.eye(len(y), len(sample.H), dtype=bool)[:, None, :, None]
            units.append(lax.collapse(unit, 1, 3) & self.present[:, None])
        y = jnp.concatenate([y, *units], axis=1)
        wide = lambda x: jnp.pad(x, ((0, 0), (0, y.shape[1] - x.shape[1]), (0, 0)))
        return Sources(wide(b), wide(r), y)

    def result(self, invalid: Bool[Array, ""], health: Health, cov: Stack | None = None) -> RESULTS:
        """How a computation on this assembly ended; `cov` is what it found on the nodes."""
        variance = self.chain.added_variance
        if cov is not None:
            variance = jnp.maximum(variance, diagonal(cov[..., 1:]))
        blurred = is_blurred(self.sharpness.information, variance)
        return first_failure(
            (invalid, RESULTS.invalid_input),
            (self.sharpness.singular, RESULTS.singular_noise),
            (self.unintegrated, RESULTS.integration_failed),
            (health.contradictory, RESULTS.singular_noise),
            (health.inaccurate | blurred, RESULTS.lost_precision),
        )


def timeline_of(
    problem: Problem, request: Request, timed: list[Any], first: dict[Hashable, Array] | None = None
) -> tuple[Timeline, list[Array]]:
    """The nodes, and how many times of each signal or window in `timed` precede them."""
    system = problem.system
    groups: dict[Any, Array] = dict(first or {})
    if request.centred and system.jumps is not None:
        groups["jumps"] = system.jumps.ts
    # Signals that share their times, as data and their gaps do, share their nodes.
    keys = [("knots", id(x.ts)) for x in timed]
    groups.update({key: x.ts for key, x in zip(keys, timed, strict=True)})
    instants = [t.t for t in request.targets if isinstance(t, StateAt | InputAt)]
    if instants:
        groups["instants"] = jnp.stack(instants)
    queries = {} if request.times is None else {"queries": request.times}
    sensors = sampled_sensors(problem)
    readings = {("reading", name): s.ts for name, s in sensors.items()}
    groups.update(readings | queries if request.after else queries | readings)
    groups.update({("opening", n): s.starts for n, s in sensors.items() if isinstance(s, Averages)})
    timeline = merge(system.t0, system.t1, groups)
    return timeline, [timeline.passed(key) for key in keys]


def beginning(problem: Problem, sizes: Sizes) -> tuple[Stack, Stack | None, Stack]:
    """The prior of node 0, the map from there to the state at t0, and the centre of x0.

    Node 0 holds x0, then the input's distance from its centre, then padding.
    """
    system, prior, (n, _, drift, total) = problem.system, mean_square_prior(problem), sizes
    k = system.initial_size
    centre = initial_centre(problem)
    if isinstance(prior, Ellipsoid):
        padding = jnp.diag(jnp.arange(total) >= k + drift)
        matrix = jnp.pad(as_square(prior.Q0, k) / prior.eps, (0, total - k)) + padding
    else:
        matrix = jnp.pad(as_square(prior.P0, k), (0, total - k))
    if system.C is None and total == n:
        return matrix, None, centre
    C = jnp.eye(n) if system.C is None else as_columns(system.C)
    C = jnp.pad(C, ((0, total - n), (0, total - k)))
    return matrix, C + jnp.eye(total, drift, -n) @ jnp.eye(drift, total, k), centre


def _impulses(
    problem: Problem, request: Request, timeline: Timeline, sizes: Sizes, centre: Stack
) -> tuple[Stack, Stack, Stack]:
    """The targets' weights on node 0 and on the other nodes, and on what is known: (K,)."""
    total, K, f0 = sizes.total, request.columns, mean_square_prior(problem).f0
    first, known, weights = jnp.zeros((total, K)), jnp.zeros(K), []
    for column, target in enumerate(request.targets, request.centred):
        mine = jnp.eye(1, K, column)[0]
        if isinstance(target, Functional) and target.a is not None:
            a = as_vector(target.a, len(centre))
            first += jnp.pad(a, (0, total - len(a)))[:, None] * mine
            known += jnp.sum(a * centre) * mine
        elif isinstance(target, StateAt):
            c = as_vector(target.c, sizes.state)
            weights.append(jnp.pad(c, (0, total - len(c)))[:, None] * mine)
        elif isinstance(target, InputAt):
            w = as_vector(target.w, sizes.input)
            weights.append(jnp.pad(w, (sizes.state, total - sizes.state - len(w)))[:, None] * mine)
            for given in (f0, request.extra_input):
                known += 0 if given is None else jnp.sum(w * value_at(given, target.t)) * mine
    rest = jnp.zeros((total, K, len(timeline.times)))
    if weights:
        rest = timeline.place("instants", jnp.stack(weights, axis=-1), rest)
    return first, rest, known


def _in_column(timeline: Timeline, values: Any, m: int, column: int, K: int) -> Stack:
    """Values per sample, by sensor, as one column on the nodes: (m, K, N)."""
    placed = jnp.zeros((m, len(timeline.times)))
    for name, y in values.items():
        if ("reading", name) in timeline.groups:
            y = jnp.pad(y.T, ((0, m - y.shape[1]), (0, 0)))
            placed = timeline.place(("reading", name), y, placed)
    return jnp.where((jnp.arange(K) == column)[:, None], placed[:, None], 0)


def _end_of_spans(
    problem: Problem, request: Request, timeline: Timeline, samples: dict[str, Sampled], span: Span
) -> Span:
    """The spans with what happens at their ends: integrators that start afresh, and jumps."""
    F, G, b, system = span.F, span.G, span.b, problem.system
    for name, sample in samples.items():
        if sample.cleared is not None:
            kept = timeline.place(("opening", name), ~sample.cleared, True)[:, None]
            F, G, b = F * kept, G * kept * kept[:, 0], b * kept
    if request.centred and system.jumps is not None:
        sizes = system.jumps.sizes.reshape(-1, system.state_size).T
        sizes = jnp.pad(sizes, ((0, len(F) - len(sizes)), (0, 0)))
        b = b.at[:, 0].add(timeline.place("jumps", sizes, 0.0))
    return span._replace(F=F, G=G, b=b)


def assemble(problem: Problem, request: Request, solver: Solver) -> Assembly:
    """The chain of `problem`, with the sources that `request` asks for."""
    field, K = field_of(problem, request), request.columns
    timeline, passed = timeline_of(problem, request, field.timed())
    table, failed = None, False
    if is_exact(field):
        span, table = constant_spans(field, passed, timeline.starts, timeline.times)
    else:
        span, failed = varying_spans(field, passed, timeline.starts, timeline.times, solver=solver)
    samples = describe_samples(problem, field.sizes, request.gaps(problem), request.alpha)
    F, G, J, b, e, k, logdet = _end_of_spans(problem, request, timeline, samples, span)
    if any(sample.cleared is not None for sample in samples.values()):
        table = None

    prior, C, centre = beginning(problem, field.sizes)
    first, r, known = _impulses(problem, request, timeline, field.sizes, centre)
    constant = jnp.sum(k, axis=-1)
    if request.centred:
        start = jnp.pad(centre, (0, len(F) - len(centre)))
        b = b.at[:, 0, 0].add(start if C is None else C @ start)
        constant = constant.at[0].add(known).at[:, 0].add(known)

    H, R, effort, present = on_nodes(timeline, samples, field.sizes)
    y = jnp.where(present[:, None], _in_column(timeline, request.data or {}, len(H), 0, K), 0)
    if request.weights is not None:
        own = _in_column(timeline, request.weights, len(H), request.centred, K)
        r = r - mm(jnp.swapaxes(H, 0, 1), own)
    if not request.listening:
        H, R, y = H[:0], R[:0, :0], y[:0]
    r = jnp.concatenate([first[..., None], r], axis=-1) + jnp.pad(e, ((0, 0), (0, 0), (0, 1)))
    chain = Chain(prior, F, G, J, H, R, effort, isinstance(problem.prior, Ellipsoid), table)
    return Assembly(
        chain if C is None else chain.starting_with(C),
        Sources(jnp.pad(b, ((0, 0), (0, 0), (1, 0))), r, y),
        constant,
        jnp.zeros(()) if logdet is None else jnp.sum(logdet),
        timeline,
        field,
        passed,
        samples,
        present,
        jnp.asarray(failed),
        sharpness(field, passed, timeline),
    )
