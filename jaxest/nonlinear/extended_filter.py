"""The iterated extended Kalman filter.

It goes from node to node along the path of its last estimate. At a reading it goes back to the
reading before, as often as the update (iterated_update.py) needs another path.
"""

import dataclasses
from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._compat.jaxprs import depends_on_first
from ..engine import Gate, initial_prior, judge, jump_sizes, sizes_of, timeline_of
from ..model.breaks import find_breaks
from ..model.problem import Problem, has_only, sampled_sensors
from ..model.request import Request
from ..model.sensors import Points
from ..numerics.batched import matmul, matvec
from ..numerics.indexing import pad
from ..numerics.loops import bounded_loop, if_needed, tree_where, typed_like
from ..numerics.step_control import longest_step
from ..numerics.tolerances import allowed_error, epsilon
from ..runtime.results import RESULTS, earlier_failure_or, first_failure
from ..runtime.route import Route
from .dynamics import initial_state
from .field import VectorField
from .iterated_update import MOST_TRIALS, Descent, Prediction, Trial, try_path
from .moment_equations import Flow, Gap, drift_and_noise, flow_over
from .moment_steps import AugmentedMap
from .records import Records, records_of
from .validity import curvature, folding


class ExtendedFilter(NamedTuple):
    """The moments at the request's times and then at t1, and what the readings added.

    The state is x, and then the input states of a `Matern` or of discrete time, if there are any.
    """

    mean: Float[Array, "Q+1 n"]
    cov: Float[Array, "Q+1 n n"]
    log_likelihood: Float[Array, ""]
    misfit: Float[Array, ""]  # the sum of the squared innovations, in standard deviations
    predictions: dict[str, Prediction]
    nonlinearity: Float[Array, ""]  # the largest `curvature`, at the readings and those times
    rejected: dict[str, Bool[Array, " N"]]  # the samples that the gate has set aside
    gate: Gate | None  # after them


def why_not_filtered(problem: Problem) -> str | None:
    """What in a problem the extended filter cannot take, if anything."""
    if not has_only(problem, Points):
        return "a sensor other than Points"
    return None if getattr(problem.prior, "Q2", None) is None else "a prior with Q2"


def initial_covariance(problem: Problem) -> Float[Array, "k+p k+p"]:
    """The covariance of x0 and, after it, of the input states at t0."""
    sizes = sizes_of(problem)
    kept = problem.system.initial_size + sizes.input_states
    return initial_prior(problem, sizes, as_information=False)[0][:kept, :kept]


def initial_moments(problem: Problem) -> tuple[Array, Array]:
    """The mean and the covariance of the filter's state at t0."""
    sizes = sizes_of(problem)
    P, C, _ = initial_prior(problem, sizes, as_information=False)
    P, kept = P if C is None else matmul(matmul(C, P), C.T), sizes.state + sizes.input_states
    return pad(initial_state(problem), (0, sizes.input_states)), P[:kept, :kept]


class _Place(NamedTuple):
    """Where a gap ends. A stop is a breakpoint or a jump, at which every path must halt."""

    elapsed: Float[Array, ""]
    stops: Int[Array, ""]  # how many lie before it
    passed: Int[Array, ""]  # how many of them are breakpoints
    jump: Float[Array, " n"]


class _Estimate(NamedTuple):
    """The moments just after the last reading."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    elapsed: Float[Array, ""]
    stops: Int[Array, ""]


class _Task(NamedTuple):
    """What is fixed while the filter deals with one node."""

    field: VectorField | AugmentedMap
    longest_step: Float[Array, ""] | None
    stops: _Place | None  # all of them, on a leading axis
    records: Records
    last: _Estimate
    node: _Place
    sample: Int[Array, ""]  # its number in `records`, or -1


class _Walk(NamedTuple):
    """A path on its way to the node."""

    flow: Flow
    elapsed: Float[Array, ""]
    stops: Int[Array, ""]
    first: Flow  # of the path of the last estimate, once that has arrived
    descent: Descent

    @property
    def done(self) -> Bool[Array, ""]:
        return self.descent.done


def _tried(task: _Task, point: Array, flow: Flow, route: Route) -> Trial:
    read = partial(task.records.read, task.sample)
    return try_path(point, flow, task.last.cov, read, _tolerance(route))


def _tolerance(route: Route) -> float:
    """The length of a step, in standard deviations, that ends an update."""
    return jnp.inf if route.linearises_once else min(1000 * route.rtol, 0.01)


def dynamics_of(
    problem: Problem, request: Request, mean: Array
) -> tuple[VectorField | AugmentedMap, Array | None]:
    """What moves the filter's state, and the longest step that an integration of it may take."""
    system, unread = problem.system, eqx.tree_at(lambda p: p.sensors, problem, {})
    if system._dt is not None:
        return AugmentedMap(unread), None
    rates = partial(drift_and_noise, problem=unread)
    breaks = find_breaks(rates, mean, within=(system.t0, system.t1), stated=system.breaks)
    is_timed = depends_on_first(rates, system.t0, mean)
    longest = longest_step(request.horizon_of(problem)) if is_timed else None
    return VectorField(drift_and_noise, unread, breaks), longest


def _flow_to(end: _Place, walk: _Walk, task: _Task, route: Route) -> Flow:
    """The flow from where the path has got to, with no stop before `end`."""
    if isinstance(task.field, AugmentedMap):
        return task.field.flow(walk.flow.x, walk.elapsed, end.elapsed)
    length = end.elapsed - walk.elapsed
    length -= lax.stop_gradient(jnp.minimum(length, 0))  # tied times may be out of order
    field = dataclasses.replace(task.field, only=end.passed)
    gap = Gap(field, field.parameters.system.t0 + walk.elapsed, length, task.longest_step)
    return flow_over(walk.flow.x, walk.flow.covariance(task.last.cov), gap, route=route)


def _one_gap(walk: _Walk, task: _Task, route: Route) -> _Walk:
    """Follow the path to the next stop or to the node. There, try it and start the next."""
    last, descent, end = task.last, walk.descent, task.node
    arrives = walk.stops >= end.stops
    if task.stops is not None:
        end = tree_where(arrives, end, jax.tree.map(lambda x: x[walk.stops], task.stops))
    later = _flow_to(end, walk, task, route)
    flow = walk.flow.then(later._replace(x=later.x + end.jump))
    first = tree_where(descent.count == 0, flow, walk.first)

    def tried() -> Descent:
        new = descent.after(
            _tried(task, descent.point, flow, route), flow.failed, _tolerance(route)
        )
        return new._replace(done=new.done | route.linearises_once)

    descent = if_needed(arrives & (task.sample >= 0), tried, descent._replace(done=arrives))
    again = Flow.starting_at(last.mean + matvec(last.cov, descent.point[0]))
    onwards = flow, end.elapsed, walk.stops + 1
    return _Walk(*tree_where(arrives, (again, last.elapsed, last.stops), onwards), first, descent)


def extended_filter(
    problem: Problem,
    request: Request,
    invalid: Bool[Array, ""] | bool,
    route: Route,
    start: tuple[Array, Array] | None = None,
    gate: Gate | None = None,
) -> tuple[ExtendedFilter, RESULTS]:
    """Filter `request.data`, from the prior or else from a mean and covariance at t0."""
    system, n = problem.system, problem.system.state_size
    mean, cov = initial_moments(problem) if start is None else start
    field, longest = dynamics_of(problem, request, mean)

    # The nodes. Jumps and breakpoints are the first events of a timeline, and the samples follow.
    sensors = {name: s for name, s in sampled_sensors(problem).items() if len(s.ts)}
    groups: dict[Hashable, Array] = {("reading", name): s.ts for name, s in sensors.items()}
    groups["queries"] = jnp.zeros(0) if request.times is None else request.times
    timeline, passed = timeline_of(system, [field], groups, {"jumps": system.jumps})
    count = len(field.ts) + (0 if system.jumps is None else len(system.jumps.ts))
    records, event = records_of(problem, request), timeline.event
    is_stop, sample = (event >= 0) & (event < count), event - count
    sample = jnp.where((sample >= 0) & (sample < records.count), sample, -1)
    jumps = jump_sizes(system, timeline, len(mean)).T
    nodes = _Place(timeline.times, jnp.cumsum(is_stop) - is_stop, passed[0], jumps)
    stops = jax.tree.map(lambda x: x[jnp.sort(timeline.node[:count])], nodes) if count else None

    def one_node(carry: tuple[_Estimate, Flow, Gate | None], row: PyTree) -> PyTree:
        (last, flow, gate), (node, begin, sample, is_from) = carry, row
        task = _Task(field, longest, stops, records, last, node, sample)
        like = eqx.filter_eval_shape(_tried, task, jnp.zeros((2, len(mean))), flow, route)
        blank = Descent(
            jax.tree.map(jnp.zeros_like, like),
            jnp.ones(()),
            jnp.zeros((), int),
            jnp.zeros((), bool),
        )
        walk = _Walk(flow, begin, node.stops, flow, blank)
        step = partial(_one_gap, route=route)
        most = (1 if route.linearises_once else MOST_TRIALS) * (count + 1)
        walk = bounded_loop(typed_like(walk, walk), task, step=step, most=most)
        flow, updated = walk.first, walk.descent.best.updated
        predicted, rejected = (flow.x, flow.covariance(last.cov)), jnp.zeros((), bool)
        if gate is not None:
            gate, rejected = judge(gate, is_from, updated.misfit, updated.channels)
            updated = updated._replace(channels=jnp.where(rejected, 0, updated.channels))
        now = (
            _Estimate(updated.mean, updated.cov, node.elapsed, node.stops),
            Flow.starting_at(updated.mean),
        )
        moments = tree_where(updated.is_read, updated[:2], predicted)
        carry = typed_like((*tree_where(updated.is_read, now, (last, flow)), gate), carry)
        return carry, (moments, predicted, flow.failed, updated, rejected)

    first = _Estimate(mean, cov, jnp.zeros(()), nodes.stops[0]), Flow.starting_at(mean), gate
    is_from = {name: timeline.belongs(("reading", name)) for name in sensors}
    rows = nodes, timeline.starts, sample, is_from
    (_, _, gate), found = lax.scan(jax.checkpoint(one_node), first, rows)
    moments, predicted, failed, updated, rejected = found
    sound = jnp.isfinite(moments[0]).all(1) & jnp.isfinite(moments[1]).all((1, 2))
    shrinkage = jnp.where(rejected, 0.0, updated.shrinkage).max()
    accurate = sound.all() & (shrinkage * epsilon() <= allowed_error())
    result = first_failure(
        (invalid, RESULTS.invalid_input), (~jnp.isfinite(cov).all(), RESULTS.diffuse_start)
    )
    result = earlier_failure_or(
        result, field.result(jnp.any(failed & jnp.append(True, sound[:-1])))
    )
    result = earlier_failure_or(result, first_failure((~accurate, RESULTS.lost_precision)))

    (mean, cov), predictions = moments, {}
    is_checked = timeline.belongs("queries") | (sample >= 0)
    checked = jnp.where(is_checked[:, None, None], cov[:, :n, :n], 0.0)
    worst = curvature(
        *lax.stop_gradient((problem, system.t0 + timeline.times, mean[:, :n], checked))
    )
    for name, sensor in sensors.items():
        at, m = timeline.nodes_of(("reading", name)), records.channels[name]
        expected, S, gain = (x[at] for x in updated.prediction)
        predictions[name] = Prediction(expected[:, :m], S[:, :m, :m], gain[:, :n, :m])
        before = predicted[0][at, :n], predicted[1][at, :n, :n] * updated.is_read[at, None, None]
        worst = jnp.maximum(worst, folding(*lax.stop_gradient((problem, sensor, *before))))
    wanted = jnp.append(timeline.nodes_of("queries"), len(mean) - 1)
    likelihood, misfit = (
        jnp.sum(jnp.where(updated.is_read, x, 0.0)) for x in (updated.log_density, updated.misfit)
    )
    set_aside = {name: rejected[timeline.nodes_of(("reading", name))] for name in sensors}
    found = mean[wanted], cov[wanted], likelihood, misfit, predictions, worst, set_aside, gate
    return ExtendedFilter(*found), result
