"""From a problem and a request to the coefficients of the augmented state.

The augmented state is x, then the input states, then one integrator for each window of an
`Averages` that can be open at one time. There are input states if the input has a value at each
instant: under a `Matern` or `Q2`, and in discrete time. The first are its distance from its centre.
"""

from collections.abc import Hashable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...model.arrays import as_columns
from ...model.breaks import with_breaks
from ...model.problem import (
    Problem,
    initial_centre,
    mean_square_prior,
    sampled_sensors,
    sensors_of_kind,
)
from ...model.request import Request
from ...model.sensor_base import channels, mean_square_noise
from ...model.sensors import Interval
from ...model.signals import Coefficient, Signal, value_at
from ...model.targets import Functional, InputAt, InputMean, StateIntegral
from ...numerics.batched import Stack
from ...numerics.indexing import pad
from .coefficients import Coefficients
from .terms import ContinuousSensor, Integrand, Sizes, Source, Window


def sizes_of(problem: Problem, states_only: bool = False) -> Sizes:
    """The parts of the augmented state. `states_only` is as in `Request`."""
    system = problem.system
    n, r = system.state_size, system.input_size
    input_states = mean_square_prior(problem)._input_states(r)
    is_read = not states_only or any(s.feedthrough is not None for s in problem.sensors.values())
    if system._dt is not None and is_read:
        input_states = input_states or r
    integrators = sum(s._integrators * channels(s) for s in sampled_sensors(problem).values())
    return Sizes(n, r, input_states, max(n + integrators, system.initial_size) + input_states)


def _window(thing: Interval | InputMean | StateIntegral) -> Window:
    return Window(jnp.stack([thing.start, thing.end]))


def _sources(problem: Problem, request: Request, sizes: Sizes) -> list[Source]:
    n, r, sources = sizes.state, sizes.input, []

    def add(
        value: Coefficient | None,
        kind: Hashable,
        column: int,
        size: int,
        window: Window | None = None,
        scale: Array | None = None,
    ) -> None:
        if value is not None:
            sources.append(Source(value, window, kind, column, size, scale))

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
        elif isinstance(target, InputAt) and not sizes.input_states:
            raise ValueError(
                "The input at an instant has no finite bound unless the prior limits its rate of "
                "change. Give a Matern as V, or Ellipsoid(..., Q2=...), or ask for an InputMean."
            )
    for name, sensor in sampled_sensors(problem).items():
        if sensor._integrators and request.centred and sensor.known is not None:
            window = None
            if callable(sensor.known) and len(sensor.ts):  # it may be undefined elsewhere
                window = Window(jnp.stack([jnp.min(sensor._starts), jnp.max(sensor.ts)]))
            add(sensor.known, ("offset", name), 0, channels(sensor), window)
    for name, sensor in sensors_of_kind(problem, Interval).items():
        m, window = channels(sensor), _window(sensor)
        if request.centred:
            add(sensor.known, ("offset", name), 0, m, window)
        if request.data is not None:
            add(request.data[name], ("data", name), 0, m, window)
        if request.weights is not None:
            add(request.weights[name], ("weights", name), request.centred, m, window)
            add(request.weights[name], ("noise", name), request.centred + 1, m, window)
    return sources


class _Ahead(eqx.Module):
    function: Coefficient
    dt: Float[Array, ""]

    def __call__(self, t: Float[Array, ""]) -> Float[Array, "..."]:
        return value_at(self.function, t + self.dt)


def _a_step_ahead(weight: Coefficient | None, dt: Float[Array, ""]) -> Coefficient | None:
    """The weight at t + dt. In discrete time, step k draws the input of step k + 1."""
    if isinstance(weight, Signal):
        return eqx.tree_at(lambda s: s.ts, weight, weight.ts - dt)
    return _Ahead(weight, dt) if callable(weight) else weight


def coefficients_of(problem: Problem, request: Request) -> Coefficients:
    """Everything in a problem and a request that acts between nodes."""
    system, sizes = problem.system, sizes_of(problem, request.states_only)
    missing = {name: x for name, x in request.gaps(problem).items() if isinstance(x, Signal)}
    sensors = tuple(
        ContinuousSensor(
            _window(s), s.H, mean_square_noise(s), s.effort, s.feedthrough, missing.get(name), name
        )
        for name, s in sensors_of_kind(problem, Interval).items()
        if request.use_observations or request.weights is not None
    )
    integrands = tuple(
        Integrand(s.H, s.feedthrough, name, channels(s))
        for name, s in sampled_sensors(problem).items()
        for _ in range(s._integrators)
    )
    V, Q1, Q2, eps, input_dynamics = mean_square_prior(problem)._input(sizes.input)
    if system._dt is not None and sizes.input_states:
        V, Q1 = _a_step_ahead(V, system._dt), _a_step_ahead(Q1, system._dt)
    assert system._matrix is not None
    coefficients = Coefficients(
        origin=system.t0,
        A=system._matrix,
        B=system.B,
        V=V,
        Q1=Q1,
        Q2=Q2,
        eps=eps,
        alpha=request.alpha if sensors else None,
        integrands=integrands,
        sensors=sensors,
        sources=tuple(_sources(problem, request, sizes)),
        sizes=sizes,
        columns=request.columns,
        use_observations=request.use_observations,
        length=lax.stop_gradient(system.t1 - system.t0),
        input_dynamics=input_dynamics,
        dt=system._dt,
        horizon=request.horizon_of(problem),
    )
    if system._dt is not None:
        return coefficients
    return with_breaks(coefficients, (system.t0, system.t1), system.breaks)


def lacks_stationary_state(problem: Problem) -> Bool[Array, ""] | bool:
    """Whether the prior asks for a stationary start, and the system has none."""
    start = mean_square_prior(problem)._stationary_start(problem.system)
    return False if start is None else ~jnp.isfinite(start.cov).all()


def initial_prior(
    problem: Problem, sizes: Sizes, as_information: bool
) -> tuple[Stack, Stack | None, Stack]:
    """The prior of node 0, the map from there to the state at t0, and the centre of x0.

    Node 0 holds x0, then the input states, then padding. Only an `Ellipsoid` can be given
    `as_information`. Else the prior is a covariance.
    """
    system, prior, (n, _, input_states, total) = problem.system, mean_square_prior(problem), sizes
    k = system.initial_size
    centre = initial_centre(problem)
    as_information = as_information and prior._is_set
    stationary = prior._stationary_start(system)
    known = stationary.cov if stationary else prior._initial(k, as_information)
    matrix = pad(known, *[(0, total - len(known))] * 2)
    if as_information:
        matrix += jnp.diag(jnp.arange(total) >= k + input_states)
    start = prior._initial_input(system.t0, sizes.input, as_information) if input_states else None
    if start is not None and len(known) == k:  # else `known` has the input's states too
        rest = (k, total - k - input_states)
        matrix += pad(start, rest, rest)
    if system.C is None and total == n + input_states:
        return matrix, None, centre
    C = jnp.eye(n) if system.C is None else as_columns(system.C)
    C = pad(C, (0, total - n), (0, total - k))
    if input_states:
        C += pad(jnp.eye(input_states, total, k), (n, total - n - input_states))
    return matrix, C, centre
