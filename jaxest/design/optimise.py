"""The search for a better design, and the `Design` that it finds."""

import warnings
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Float, PyTree

from .._compat.enumerations import code_of
from .._compat.tracing import is_tracing
from ..model.arguments import Key
from ..model.noise import Correlated, White
from ..model.options import number, whole
from ..model.priors import Ellipsoid, Gaussian
from ..runtime.host import concrete, is_traced
from ..runtime.results import RESULTS, error_if, is_result
from .domains.product import Space
from .evaluator import Evaluator, FreeArrays
from .free import Free, Objective, Trial
from .limits import SubjectTo, described
from .optimisers.rounds import SearchOptions, seed_of
from .optimisers.search import SearchResult, search
from .slopes import expect_slopes
from .traced import Known, SearchInputs, traced_search
from .types import Real, Values, Vector

if TYPE_CHECKING:
    import pandas

_ON_WEIGHTS = (
    " A claimed error always falls as the prior or the noise is taken to be smaller. Tune these "
    "under a Budget, against data or on the true error."
)


class Design(eqx.Module):
    """The outcome of a search. It prints as a table.

    Attributes:
        best: the design: the same kind of pytree as the start.
        cost: its cost.
        history: the cost of the start, then the least cost after each step. Under jit or vmap,
            only the first and the last of these.
        result: how the search ended; `RESULTS[result]` is the message.
        values: the free arrays of `best`, by name.
        local_costs: the cost of each descent that led to a minimum, and of the best in any
            case, lowest first. Many equal values suggest that the minimum is the global one.
            Under jit or vmap it is filled up with inf.
        at_zero: the names of the positive quantities that have an entry at their limit of 0.
            It is empty under jit or vmap.
        limits: the values of `subject_to` at `best`, arranged as it returns them; else None.
    """

    best: PyTree
    cost: Real
    history: Float[np.ndarray, " steps"]
    result: RESULTS
    values: dict[str, Values]
    local_costs: Float[np.ndarray, " descents"]
    at_zero: tuple[str, ...] = eqx.field(static=True, default=())
    limits: PyTree[Values] = None

    @property
    def loss(self) -> float | Float[np.ndarray, "..."]:
        """The relative rise of the cost from the start, as after rounding; negative for a gain."""
        with np.errstate(all="ignore"):
            loss = (self.cost - self.history[..., 0]) / abs(self.history[..., 0])
        return loss if is_traced(loss) or np.ndim(loss) else float(loss)

    def _columns(self) -> dict[str, Values]:
        if np.ndim(self.cost):
            raise ValueError(
                "A table shows one design, but this is a batch. Take a member with "
                "jax.tree.map(lambda x: x[0], design)."
            )
        columns = {}
        for name, value in self.values.items():
            value = np.asarray(value)
            if value.ndim < 2:
                columns[name] = np.atleast_1d(value)
            for index in np.ndindex(value.shape[1:]) if value.ndim > 1 else ():
                columns[f"{name}[{', '.join(map(str, index))}]"] = value[(slice(None), *index)]
        return columns

    def table(self) -> "pandas.DataFrame":
        """A column for each free array and a row for each sample or sensor, counted from 1."""
        import pandas

        table = pandas.DataFrame({k: pandas.Series(v) for k, v in self._columns().items()})
        return table.set_axis(pandas.RangeIndex(1, len(table) + 1, name="no."))

    def __str__(self) -> str:
        if is_traced(self) or np.shape(self.cost) or not eqx.is_array_like(self.cost):
            return eqx.tree_pformat(self)
        columns = [[name, *map(_shown, xs)] for name, xs in self._columns().items()]
        height = max(map(len, columns))
        columns = [["no.", *map(str, range(1, height))], *columns]
        cells = [[s.rjust(max(map(len, c))) for s in c + [""] * (height - len(c))] for c in columns]
        lines = ["  ".join(row).rstrip() for row in zip(*cells, strict=True)]
        change = f", {self.loss:+.2%}" if np.isfinite(self.loss) else ""
        lines.append(f"cost {self.cost:.6g} (from {self.history[0]:.6g}{change})")
        lines += [f"{name} has reached its lower limit of 0." for name in self.at_zero]
        lines += described(self.limits)
        if self.result != RESULTS.successful:
            lines.append(RESULTS[self.result])
        return "\n".join(lines)

    def __repr__(self) -> str:
        return str(self)


def _shown(value: float) -> str:
    """Six digits, or for a time on a large clock as many as tell the seconds apart."""
    return f"{value:.3f}" if 1e6 <= abs(value) < 1e13 else f"{value:.6g}"


def report(
    free: FreeArrays, trial: Trial, before: float, after: float, ends: list[float] | None = None
) -> Design:
    """The `Design` of a tool that went from the cost `before` to `after`, which `trial` has."""
    history, local_costs = np.array([before, after], float), np.sort(ends or [after])
    return Design(
        free.build(trial), history[-1], history, RESULTS.successful, free.named(trial), local_costs
    )


def optimise(
    objective: Objective,
    start: PyTree,
    *free: Free,
    subject_to: SubjectTo | None = None,
    optimiser: optax.GradientTransformation | None = None,
    starts: int = 8,
    key: Key | None = None,
    max_steps: int = 1000,
    tolerance: float | None = None,
    progress: bool | None = None,
    throw: bool = True,
) -> Design:
    """Minimise `objective(design)` over the free parts of `start`.

    The objective is evaluated only inside the domains. The search runs under jit, vmap and
    `run_study`. The best cost and design have derivatives in whatever the objective and the limits
    depend on. These are NaN if the search fails, or ends on a kink.

    Args:
        objective: a differentiable function from a design to one number.
        start: any pytree, such as a `Problem`. If it breaks a constraint it is first moved inside.
        *free: what may change.
        subject_to: a function from a design to values that must each be at most 0: a number, an
            array, or a list or dict of these, in any units. The start need not meet them.
        optimiser: an optax optimiser. The default, projected L-BFGS, has nothing to tune.
        starts: how many descents there are: one from `start`, the others from random designs.
            With more than one, the default goes on from changes to the best while that helps.
        key: a JAX key or an integer. The same key gives the same design; None is 0.
        max_steps: the most steps of one descent.
        tolerance: the gain, relative to the cost, that is not worth a step; 1e-12 by default.
        progress: whether to show a bar. By default, on a terminal after two seconds. There is
            none under jit or vmap.
        throw: raise if there is no minimum, no finite cost or no design that meets the limits, and
            warn if the search stops early. Under jit or vmap nothing warns. Either way the outcome
            is in `result`.

    Returns:
        A `Design`, with `.best`, `.cost`, `.history`, `.limits` and `.result`.
    """
    if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise ValueError(f"optimiser must be such as optax.adam(0.1), but is {optimiser!r:.80}.")
    options = SearchOptions(
        whole(starts, "starts"),
        optimiser,
        whole(max_steps, "max_steps", least=0),
        None if tolerance is None else number(tolerance, "tolerance", least=0),
    )
    domains = [one.domain for one in free if isinstance(one, Free)]
    if is_tracing():  # the objective may hide traced values in its closure
        arrays = FreeArrays(objective, start, free, subject_to)
        for domain, x in zip(domains, arrays.given, strict=True):
            if not is_traced(domain, x):
                domain._chart(x)  # only to raise now if nothing fits the domain
        domains = jax.tree.map(lambda x: x if is_traced(x) else Known(x), domains)
        expect_slopes(arrays.traced_objective, arrays.names)
        inputs = SearchInputs(domains, arrays.given, arrays.traced_objective, arrays.traced_limits)
        design = _design(arrays, traced_search(inputs, seed_of(key), _counting(arrays, options)))
        return _raise_or_warn(design) if throw else design

    evaluator = Evaluator(objective, start, free, subject_to)
    space = Space([one._chart(x) for one, x in zip(domains, evaluator.given, strict=True)])
    expect_slopes(evaluator.traced_objective, evaluator.names)
    evaluate = evaluator if evaluator.traced_limits is None else evaluator.with_limits
    run = search(evaluate, space, seed_of(key), _counting(evaluator, options), progress)
    vanished = space.vanished(run.best.u)
    parts = zip(evaluator.named(run.values), space.parts, strict=True)
    design = _design(evaluator, run, *(name for name, (_, part) in parts if vanished[part].any()))
    if not throw:
        return design
    has_nan = any(np.isnan(x).any() for x in jax.tree.leaves((design.cost, design.limits)))
    if is_result(run.result, RESULTS.no_finite_cost) and has_nan:
        evaluator.explain(run.values)
    endless = is_result(run.result, RESULTS.no_minimum)
    return _raise_or_warn(design, _advice(evaluator, space, run.best.u) if endless else "")


def _counting(free: FreeArrays, options: SearchOptions) -> SearchOptions:
    limits = free.traced_limits
    return options if limits is None else options._replace(limits=limits.count)


def _design(free: FreeArrays, run: SearchResult, *at_zero: str) -> Design:
    best, values = free.build(run.values), free.named(run.values)
    limits = free.traced_limits and free.traced_limits.shown(run.best.limits.values)
    return Design(
        best, run.best.cost, run.history, run.result, values, run.local_costs, at_zero, limits
    )


def _raise_or_warn(design: Design, advice: str = "") -> Design:
    result = concrete(design.result)
    failures = (
        RESULTS.no_minimum,
        RESULTS.no_finite_cost,
        RESULTS.invalid_input,
        RESULTS.limit_not_met,
    )
    if is_traced(result):
        failed = (code_of(result) == np.array([code_of(failure) for failure in failures])).any()
        return error_if(design, failed, code_of(result))
    if any(is_result(result, failure) for failure in failures):
        shown = concrete(design)
        raise eqx.EquinoxRuntimeError(f"The search ended without an optimum, at\n{shown}{advice}")
    if not is_result(result, RESULTS.successful):
        # The design is feasible and its cost is true, so it is worth having.
        warnings.warn(RESULTS[result], stacklevel=3)
    return design


def _advice(free: FreeArrays, space: Space, u: Vector) -> str:
    """Which free array ran furthest, and whether it is a part of a prior or of a noise model."""
    moved = u - space.start
    gone = np.where(space.vanished(u), 0, abs(moved) / space.room(moved))
    if not gone.any():
        return ""
    index = next(i for i, (_, part) in enumerate(space.parts) if gone.argmax() < part.stop)

    def is_weight(x: object) -> bool:
        return isinstance(x, Ellipsoid | Gaussian | Correlated | White)

    owners = jax.tree.leaves(free.design, is_leaf=is_weight)
    in_weight = [is_weight(owner) for owner in owners for _ in jax.tree.leaves(owner)]
    advice = _ON_WEIGHTS if any(in_weight[slot] for slot in free.groups[index]) else ""
    return f" It is {free.names[index]} that runs away.{advice}"
