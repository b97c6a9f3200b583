"""What an estimator asks of the engine, and its translation into a field."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..model.arrays import as_vector
from ..model.data import Data, Missing, missing_in
from ..model.priors import Ellipsoid, Gaussian
from ..model.problem import Problem
from ..model.sensors import Averages, Interval, channels
from ..model.signals import Coefficient
from ..model.targets import Functional, InputAt, InputMean, StateIntegral, Target
from .field import Field
from .readings import sampled_sensors
from .terms import Sizes, Source, Watch, Window


class Request(eqx.Module):
    """The columns to solve for: the known sources first if `centred`, then one per target.

    Attributes:
        centred: whether there is a column for the centres, known inputs, jumps and data.
        data: the readings of that column; None for readings of zero.
        missing: which readings do not count; if None, those that are NaN in `data`.
        times: further nodes, which come before the readings at the same time or `after` them.
        listening: false to ignore the sensors.
        weights: a user's own estimator of the one target. Its column then holds the estimator's
            error, and one more column the part of that error which continuous noise makes.
        extra_input: added to the centre of the input.
    """

    targets: tuple[Target, ...] = ()
    centred: bool = eqx.field(static=True, default=False)
    data: Data | None = None
    missing: Missing | None = None
    times: Float[Array, " Q"] | None = None
    after: bool = eqx.field(static=True, default=False)
    alpha: Float[Array, ""] | None = None
    listening: bool = eqx.field(static=True, default=True)
    weights: Data | None = None
    extra_input: Coefficient | None = None

    @property
    def columns(self) -> int:
        """How many columns the sources have."""
        return self.centred + len(self.targets) + (self.weights is not None)

    def gaps(self, problem: Problem) -> Missing:
        """`missing`, with its default filled in."""
        return missing_in(problem, self.data or {}) if self.missing is None else self.missing


def initial_centre(problem: Problem) -> Float[Array, " k"]:
    """The centre of x0."""
    x0, k = mean_square_prior(problem).x0, problem.system.initial_size
    return jnp.zeros(k) if x0 is None else as_vector(x0, k)


def mean_square_prior(problem: Problem) -> Ellipsoid | Gaussian:
    """The problem's prior, which must not be a set of hard bounds."""
    if not isinstance(problem.prior, Ellipsoid | Gaussian):
        raise ValueError(
            f"This estimator needs an Ellipsoid or Gaussian prior, not a "
            f"{type(problem.prior).__name__}. For hard bounds, call `bounds`."
        )
    return problem.prior


def sizes_of(problem: Problem) -> Sizes:
    """The parts of the state that the engine works with."""
    system, prior = problem.system, mean_square_prior(problem)
    n, r = system.state_size, system.input_size
    drift = r if isinstance(prior, Ellipsoid) and prior.Q2 is not None else 0
    averaged = [s for s in problem.sensors.values() if isinstance(s, Averages)]
    integrators = sum(s.overlap * channels(s) for s in averaged)
    return Sizes(n, r, drift, max(n + integrators, system.initial_size) + drift)


def _window(thing: Any) -> Window:
    return Window(jnp.stack([thing.start, thing.end]))


def _sources(problem: Problem, request: Request, sizes: Sizes) -> list[Source]:
    n, r, sources = sizes.state, sizes.input, []

    def add(
        value: Any, port: Hashable, column: int, size: int, window: Any = None, **more: Any
    ) -> None:
        if value is not None:
            sources.append(Source(value, window, port, column, size, **more))

    if request.centred:
        add(problem.system.known, "known", 0, n)
        add(mean_square_prior(problem).f0, "f0", 0, r)
        add(request.extra_input, "f0", 0, r)
    for column, target in enumerate(request.targets, request.centred):
        if isinstance(target, Functional):
            add(target.l0, "l0", column, r)
        elif isinstance(target, InputMean):
            add(target.w, "l0", column, r, _window(target), scale=1 / (target.end - target.start))
        elif isinstance(target, StateIntegral):
            add(target.c, "state", column, n, _window(target))
        elif isinstance(target, InputAt) and not sizes.drift:
            raise ValueError(
                "The input at an instant has no finite bound unless the prior limits its rate of "
                "change. Give Ellipsoid(..., Q2=...), or ask for an InputMean."
            )
    for name, sensor in problem.sensors.items():
        if isinstance(sensor, Interval):
            m, window = channels(sensor), _window(sensor)
            if request.data is not None:
                add(request.data[name], ("data", name), 0, m, window)
            if request.weights is not None:
                add(request.weights[name], ("weights", name), request.centred, m, window)
                add(request.weights[name], ("noise", name), request.centred + 1, m, window)
    return sources


def field_of(problem: Problem, request: Request) -> Field:
    """Everything of a problem and a request that acts between nodes."""
    system, prior, sizes = problem.system, mean_square_prior(problem), sizes_of(problem)
    missing = request.gaps(problem)
    watches = [
        Watch(_window(s), s.H, s.noise, s.effort, missing.get(name), name)  # pyright: ignore
        for name, s in problem.sensors.items()
        if isinstance(s, Interval) and (request.listening or request.weights is not None)
    ]
    averaged = [s for s in sampled_sensors(problem).values() if isinstance(s, Averages)]
    if isinstance(prior, Gaussian):
        V, Q1, Q2, eps = prior.V, None, None, None
    else:
        V, Q1, Q2, eps = None, prior.Q1, prior.Q2, None if system.B is None else prior.eps
    return Field(
        system.t0,
        system.A,
        system.B,
        V,
        Q1,
        Q2,
        eps,
        request.alpha if watches else None,
        tuple(s.H for s in averaged for _ in range(s.overlap)),
        tuple(watches),
        tuple(_sources(problem, request, sizes)),
        sizes,
        request.columns,
        request.listening,
        lax.stop_gradient(system.t1 - system.t0),
    )
