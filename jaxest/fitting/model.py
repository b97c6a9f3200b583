"""The parameters as one vector, and the user's function from them to problems."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..design.domains.positive import Positive
from ..design.domains.within import Within
from ..model.arguments import Numbers
from ..model.arrays import as_float
from ..model.checks import Checks
from ..model.named import Shapes, by_name, names_of
from ..model.options import spread
from ..model.padding import record_lengths, with_record_lengths
from ..model.prepare import robust_noises, traced_problem
from ..model.priors import Ellipsoid, Gaussian
from ..model.problem import Problem, has_only, sensors_of_kind
from ..model.sensors import Interval, Points
from ..model.system import NonlinearSystem
from ..numerics.settings import working_dtype
from ..runtime.functions import Function
from ..runtime.host import is_traced, on_host, xp
from ..runtime.padding import stacked, standard_length

Parameters: TypeAlias = Mapping[str, Numbers]
Domains: TypeAlias = Mapping[str, Positive | Within | type[Positive]]
ModelLike: TypeAlias = Callable[[dict[str, Array]], Problem | Sequence[Problem]]


class Packing(eqx.Module):
    """The parameters' names and shapes, and each entry's limits in its own units."""

    lower: Float[Array, " p"]
    upper: Float[Array, " p"]
    is_log: Bool[Array, " p"]
    shapes: Shapes = eqx.field(static=True)

    @property
    def names(self) -> list[str]:
        """A name for each entry."""
        return names_of(self.shapes)

    def by_name(self, vector: Array) -> dict[str, Array]:
        """`vector` as the dict that a model takes."""
        return by_name(self.shapes, vector)

    def coordinates(self, values: ArrayLike) -> Float[Array, " p"]:
        """The vector in which a search moves: positive entries as logarithms, and 0 as -inf."""
        with np.errstate(divide="ignore"):
            return xp.where(self.is_log, xp.log(xp.where(self.is_log, values, 1.0)), values)

    @property
    def limits(self) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """The coordinates of `lower` and `upper`."""
        return self.coordinates(self.lower), self.coordinates(self.upper)

    def values(self, u: Array) -> Float[Array, " p"]:
        """The inverse of `coordinates`."""
        return xp.where(self.is_log, xp.exp(xp.where(self.is_log, u, 0.0)), u)


def flatten(
    parameters: Parameters, domains: Domains | None, checks: Checks
) -> tuple[Packing, Float[Array, " p"]]:
    """The layout of the user's parameters, and their values as one checked vector."""
    if not isinstance(parameters, Mapping) or {isinstance(k, str) for k in parameters} != {True}:
        raise ValueError('parameters must be a dict of starting values, such as {"ka": 1.0}.')
    if not isinstance(domains := domains or {}, Mapping) or not set(domains) <= set(parameters):
        raise ValueError(
            f"domains must be a dict by parameter. The parameters are {list(parameters)}."
        )
    values, limits = {name: as_float(x, name) for name, x in parameters.items()}, []
    for name, value in values.items():
        domain = domains.get(name, Within(-np.inf, np.inf))
        domain = Positive() if domain is Positive else domain
        if not isinstance(domain, Positive | Within) or (
            isinstance(domain, Within)
            and (domain.distance or domain.forbidden or domain.fixed.size)
        ):
            raise ValueError(f"The domain of {name} must be Positive(...) or Within(lower, upper).")
        lower = spread(domain.lower, value.shape, f"a limit of {name}")
        upper = spread(domain.upper, value.shape, f"a limit of {name}")
        checks.finite(name, value)
        message = f"{name} must start within its limits"
        checks.refuse(message, lambda x, a, b: (x < a) | (x > b), value, lower, upper)
        if positive := isinstance(domain, Positive):
            checks.positive(name, value)
        limits.append((lower.ravel(), upper.ravel(), np.full(value.size, positive)))
    lower, upper, is_log = map(np.concatenate, zip(*limits, strict=True))
    shapes = tuple((name, value.shape) for name, value in values.items())
    layout = Packing(lower.astype(working_dtype()), upper.astype(working_dtype()), is_log, shapes)  # pyright: ignore
    return layout, on_host(lambda *xs: xp.concatenate([x.ravel() for x in xs]))(*values.values())


def _is_certain(problem: Problem) -> bool:
    """Whether the path is fixed by the parameters, so that no filter is needed."""
    prior = problem.prior
    known_start = isinstance(prior, Gaussian) and not (
        is_traced(prior.P0) or np.asarray(prior.P0).any()
    )
    points = has_only(problem, Points)
    return known_start and points and problem.system.B is None


def _is_diffuse(problem: Problem) -> bool:
    """Whether the prior is known to say nothing of some component of x0."""
    if not isinstance(problem.prior, Ellipsoid) or is_traced(problem.prior.Q0):
        return False
    Q0 = np.asarray(problem.prior.Q0)
    return not np.all(np.diagonal(Q0) if Q0.ndim == 2 else Q0)


def _sets_of(keys: Iterable[Hashable]) -> list[list[int]]:
    sets: dict[Hashable, list[int]] = {}
    for i, key in enumerate(keys):
        sets.setdefault(key, []).append(i)
    return list(sets.values())


def alike(problems: Sequence[Problem], is_certain: Sequence[bool]) -> list[list[int]]:
    """The experiments in sets that differ only in their numbers. Each set is compiled once."""
    flat = zip(map(jax.tree.flatten, problems), is_certain, strict=True)
    return _sets_of((form, *(x.shape for x in leaves), certain) for (leaves, form), certain in flat)


def _evened_out(problems: Sequence[Problem]) -> list[Problem]:
    """The problems, each padded to the longest of those of its form and of about its length."""
    lengths, padded = [record_lengths(x) for x in problems], list(problems)
    classes = (standard_length(sum(each)) for each in lengths)
    for members in _sets_of(zip(map(jax.tree.structure, problems), classes, strict=True)):
        longest = np.max([lengths[i] for i in members], axis=0).tolist()
        if any(lengths[i] != longest for i in members):
            for i in members:
                padded[i] = with_record_lengths(problems[i], longest)
    return padded


class Problems(eqx.Module):
    """What the user's function returns, with what can be told of it only while it is traced.

    Attributes:
        each: a problem for each experiment.
        pools: the experiments in sets that are `alike` once their records are padded.
        stacks: for each pool, its padded problems with a leading axis; None if it has only one.
        is_certain: for each, whether its path is fixed by the parameters.
        is_diffuse: whether some experiment starts from a diffuse prior.
        is_list: whether the user's function returns a list.
    """

    each: tuple[Problem, ...]
    pools: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    stacks: tuple[Problem | None, ...]
    is_certain: tuple[bool, ...] = eqx.field(static=True)
    is_diffuse: bool = eqx.field(static=True)
    is_list: bool = eqx.field(static=True)

    def __init__(self, given: Problem | Sequence[Problem]) -> None:
        self.is_list = isinstance(given, list | tuple)
        problems = given if isinstance(given, list | tuple) else [given]
        if not problems or not all(isinstance(problem, Problem) for problem in problems):
            raise ValueError("model must return a Problem, or a list of them.")
        self.each = tuple(map(_with_likelihood, problems))  # pyright: ignore
        self.is_certain = tuple(map(_is_certain, self.each))
        self.is_diffuse = any(map(_is_diffuse, self.each))
        padded = _evened_out(self.each)
        self.pools = tuple(map(tuple, alike(padded, self.is_certain)))
        self.stacks = tuple(
            stacked([padded[i] for i in pool]) if len(pool) > 1 else None for pool in self.pools
        )

    @property
    def robust_sensors(self) -> list[str]:
        """The names of the sensors that have `Huber` or `StudentT` noise in some experiment."""
        return sorted({name for problem in self.each for name in robust_noises(problem)})

    @property
    def is_shot(self) -> tuple[bool, ...]:
        """For each, whether its path is one integration of a nonlinear field (single shooting)."""
        nonlinear = (isinstance(x.system, NonlinearSystem) for x in self.each)
        return tuple(a and b for a, b in zip(self.is_certain, nonlinear, strict=True))


def _with_likelihood(problem: Problem) -> Problem:
    """`problem` with its functions traced, unless its readings have no likelihood."""
    if problem.has_hard_bounds:
        raise ValueError("Hard bounds have no likelihood. Give a Gaussian or Ellipsoid prior.")
    if sensors_of_kind(problem, Interval):
        raise ValueError("The likelihood of an Interval is not finite. Give its samples as Points.")
    if problem.constraints is not None:
        raise ValueError(
            "The model's problem has constraints, which a likelihood cannot honour. Leave them "
            "out here, and limit the parameters by `domains`. `recover` takes the fitted problem "
            "with its constraints."
        )
    return traced_problem(problem)


def traced_model(model: ModelLike, layout: Packing) -> Function:
    """`model` as a function from the vector of parameters to `Problems`."""
    if not callable(model):
        raise ValueError("model must be a function from a dict of parameters to a Problem.")
    try:
        return Function(lambda x: Problems(model(layout.by_name(x))), layout.is_log.shape)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "model is a function that JAX cannot trace. Where it uses the parameters, write it "
            "with jax.numpy (jnp.array, jnp.exp, jnp.where) in place of numpy, math or `if`."
        ) from error
