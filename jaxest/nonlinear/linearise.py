"""A nonlinear model with unknown parameters, as a `Problem` along its nominal trajectory."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..model.arguments import CoefficientLike, Numbers, Scalar, Times
from ..model.arrays import as_columns, as_float, as_scalar, as_times, expect_shape
from ..model.breaks import find_breaks
from ..model.checks import Checks
from ..model.coefficient_checks import check_signals_within
from ..model.discrete import DiscreteSystem
from ..model.functions import traced_now
from ..model.noise import Noise
from ..model.prior_base import Prior
from ..model.priors import Ellipsoid, Gaussian
from ..model.problem import Problem
from ..model.sensors import Points
from ..model.signals import Coefficient, traced_coefficient, value_at
from ..model.system import Jumps, LinearSystem, check_events
from ..numerics.indexing import pad
from ..numerics.ode import Integrator, checked_solver
from ..numerics.settings import with_own_settings
from ..numerics.tolerances import epsilon
from ..runtime.compile import compiled
from ..runtime.results import RESULTS
from .field import VectorField, ode_of
from .linearise_map import LinearisedMap, linearised_step
from .path import path_or_nan
from .steps import Grid, room_for
from .tangents import LinearisedFlow, LinearisedReading, saltation_at, start_to_first_order

if TYPE_CHECKING:
    import diffrax

Parametric: TypeAlias = Callable[[Array, Array, Array], Array]  # of t, x and the parameters


class _Start(NamedTuple):
    """What may depend on the parameters besides the field, or its derivatives in them."""

    x0: Float[Array, " n"]
    jumps: Jumps | None
    breaks: Float[Array, " S"] | None


class _Padded(eqx.Module):
    """B, with rows of zeros for the parameters and the constant."""

    B: Coefficient
    rows: int = eqx.field(static=True)

    def __call__(self, t: Float[Array, ""]) -> Float[Array, "states r"]:
        return jnp.pad(as_columns(value_at(self.B, t)), ((0, self.rows), (0, 0)))


@compiled
def _linearised(
    function: Parametric,
    parameters: Array,
    start: _Start,
    slopes: _Start,
    horizon: tuple[Array, Array],
    integrator: Integrator,
) -> tuple[tuple[LinearisedFlow, Array, Array], RESULTS]:
    """A and C of the linearised system, and the jump at t0 that adds what C cannot: a constant."""
    x0, n = start.x0, len(start.x0)

    def events(p: Array) -> tuple[tuple[Array, Array], tuple[VectorField, Array]]:
        """The breakpoints, and the jump at each."""
        _, jumps, stated = jax.tree.map(
            lambda x, slope: x + jnp.sum(slope * (p - parameters), -1), start, slopes
        )
        rate = partial(VectorField(function, p, None).rate, 0)
        breaks = find_breaks(rate, x0, within=horizon, stated=stated, events=jumps and jumps.ts)
        field = VectorField(function, p, breaks)
        sizes = jnp.zeros((len(field.ts), n))
        if jumps is not None and breaks is not None:
            sizes = sizes.at[breaks.rank[: breaks.events]].set(jumps.sizes.reshape(-1, n))
        return (field.ts, sizes), (field, sizes)

    (shifts, size_slopes), (field, sizes) = jax.jacfwd(events, has_aux=True)(parameters)
    path, result = path_or_nan(ode_of(field, x0, horizon, sizes), integrator)
    if (crossings := (field := path.field).crossings) is not None:
        shifts, size_slopes, sizes = (
            crossings.spread(pad(x, (0, 1)))[:-1] for x in (shifts, size_slopes, sizes)
        )

    def saltation(k: Array, shift: Array) -> Array:
        t, inside = path.ends[k + 1], (field.ts[k] >= horizon[0]) & (field.ts[k] <= horizon[1])
        before = field.rate(k, t, path.at_fraction(k, jnp.ones(())))
        after = field.rate(k + 1, t, path.at_fraction(k + 1, jnp.zeros(())))
        return jnp.where(inside & (shift != 0), (before - after)[:, None] * shift, 0.0)

    if len(field.ts):
        size_slopes += jax.vmap(saltation)(jnp.arange(len(field.ts)), shifts)
    constants = sizes - jnp.sum(size_slopes * parameters, -1)
    jumps = pad(jnp.concatenate([size_slopes, constants[..., None]], -1), (0, 0), (0, 0), (n, 0))
    if crossings is not None:
        jumps += jax.vmap(lambda k: saltation_at(path, k, parameters))(jnp.arange(len(field.ts)))
    A = LinearisedFlow(path, jnp.repeat(field.ts, 2), jumps)
    return (A, *start_to_first_order(x0, slopes.x0, parameters)), result


def _integrator(solver: "diffrax.AbstractSolver | None", rtol: float, max_steps: int) -> Integrator:
    import diffrax

    rtol, method = max(rtol, 10 * epsilon()), checked_solver(solver) or diffrax.Tsit5()
    return Integrator(method, rtol, 1e-3 * rtol, max_steps, by_diffeqsolve=solver is not None)


def _start_and_slopes(given: Sequence[PyTree], parameters: Array) -> tuple[_Start, _Start]:
    """The parts of `_Start`, which may be functions of the parameters, and their derivatives."""

    def at(p: Array) -> _Start:
        x0, jumps, breaks = cast(PyTree, [x(p) if callable(x) else x for x in given])
        x0 = as_float(x0, "x0")
        breaks = None if breaks is None else as_times(breaks, "breaks")
        return _Start(x0 if x0.ndim else x0[None], jumps, breaks)

    start = at(parameters)
    expect_shape("x0", start.x0.shape, (start.x0.size,))
    if not isinstance(start.jumps, Jumps | None):
        raise ValueError(f"jumps must be Jumps(ts, sizes), not {type(start.jumps)}.")
    if any(map(callable, given)):
        return start, jax.jacfwd(at)(parameters)
    return start, jax.tree.map(lambda x: np.zeros((*x.shape, len(parameters)), x.dtype), start)


@with_own_settings
def linearise(
    field: Parametric,
    x0: Numbers | Callable[[Array], Numbers],
    parameters: Numbers,
    readings: Mapping[str, tuple[Parametric, Times, Noise]],
    *,
    t0: Scalar = 0.0,
    t1: Scalar,
    dt: Scalar | None = None,
    prior: Prior | None = None,
    B: CoefficientLike | None = None,
    jumps: Jumps | Callable[[Array], Jumps] | None = None,
    breaks: Times | Callable[[Array], Times] | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    rtol: float = 1e-10,
    max_steps: int = 2048,
    throw: bool = True,
) -> Problem:
    """The `Problem` of dx/dt = field(t, x, parameters) + B f, to first order in the parameters.

    Every guarantee from it is local: it holds as far as the model is linear in the parameters
    and in f, around the values given here. `recover` and `kalman_bucy` warn if their estimate lies
    beyond that.

    The problem's unknown initial vector is the parameters themselves, so `Functional(a)` is the
    target (a, parameters), and `recover(problem, data).x0` is one Gauss-Newton step on the data
    as read. Its state is [x; parameters; 1].

    Args:
        field: `field(t, x, parameters)`, of shape (n,).
        x0: (n,) the initial state, or a function of the parameters if it is not known.
        parameters: (p,) their nominal values.
        readings: by sensor name, `(reading, ts, noise)`, where `reading(t, x, parameters)` is a
            number or (m,). Each becomes a `Points` sensor with efforts of 1.
        t0: the start of the horizon.
        t1: its end.
        dt: the time step of a map, x[k+1] = field(t, x[k], parameters) + B f[k]. The problem then
            has a `DiscreteSystem`, and takes no `jumps`, `breaks` or `solver`.
        prior: what is known of the parameters and f; by default nothing. If it has no centre
            `x0`, that is the nominal values.
        B: (n, r) how an unknown input enters, if there is one.
        jumps: known `Jumps` of x, such as doses, or a function from the parameters to them.
        breaks: as for `LinearSystem`, or a function from the parameters to such times.
        solver: a diffrax solver for the nominal trajectory; Tsit5 by default.
        rtol: its relative tolerance.
        max_steps: its most steps.
        throw: raise if the trajectory cannot be integrated. Otherwise the problem holds NaN.
    """
    if dt is not None and not (jumps is None and breaks is None and solver is None):
        raise ValueError(
            "With dt, linearise takes no jumps, breaks or solver. Add a dose within the map."
        )
    parameters = as_float(parameters, "parameters")
    t0, t1, checks = as_scalar(t0, "t0"), as_scalar(t1, "t1"), Checks()
    checks.finite("parameters", parameters)
    parameters = parameters if parameters.ndim else parameters[None]
    expect_shape("parameters", parameters.shape, (parameters.size,))
    checks.refuse("t1 must be later than t0", lambda b, a: ~(b > a), t1, t0)
    start, slopes = _start_and_slopes((x0, jumps, breaks), parameters)
    check_events(checks, start.jumps, start.breaks, len(start.x0), (t0, t1))
    shapes = (), start.x0.shape, parameters.shape
    field = traced_now(field, "field", *shapes)
    rate = jax.eval_shape(lambda: jnp.asarray(field(t0, start.x0, parameters)))
    expect_shape("field(t, x, parameters)", rate.shape, start.x0.shape)
    check_signals_within(
        checks, "field", lambda t, x: field(t, x, parameters), (t0, t1), len(start.x0)
    )
    if not isinstance(readings, Mapping) or not all(
        isinstance(one, tuple | list) and len(one) == 3 and callable(one[0])
        for one in readings.values()
    ):
        raise ValueError(
            'readings must be such as {"blood": (lambda t, x, p: x[1], ts, White(0.25))}.'
        )

    gain = None if B is None else _Padded(traced_coefficient(B, "B"), len(parameters) + 1)
    if dt is None:
        integrator = _integrator(solver, rtol, max_steps)
        found, result = _linearised(field, parameters, start, slopes, (t0, t1), integrator)
        A, C, offset = checks.finish(found, result, throw)
        jump = Jumps(t0, offset)
        system = LinearSystem(A, gain, t0=t0, t1=t1, C=C, jumps=jump, breaks=start.breaks)
    else:
        checks.finite("t1", t1)
        clock = DiscreteSystem(1, dt=dt, t0=t0, t1=t1)  # which checks the times, and counts steps
        samples = sum(len(as_times(ts, "readings: ts")) for _, ts, _ in readings.values())
        grid = Grid(t0, clock.dt, t1, room_for(clock, samples))
        found, result = linearised_step(field, parameters, start.x0, slopes.x0, grid)
        A, C, offset = checks.finish(found, result, throw)
        system = LinearisedMap(A, gain, C, offset)
    known: Prior = Ellipsoid(0.0) if prior is None else prior
    if isinstance(known, Ellipsoid | Gaussian) and known.x0 is None:
        known = eqx.tree_at(lambda p: p.x0, known, parameters, is_leaf=lambda x: x is None)
    sensors = {}
    for name, (reading, ts, noise) in readings.items():
        ts = as_times(ts, f"sensor {name!r}: ts")
        H = LinearisedReading(
            traced_now(reading, f"the reading of sensor {name!r}", *shapes), A.path, parameters
        )
        sensors[name] = Points(ts, H, noise, np.ones(len(ts)))
    return Problem(system, known, sensors)
