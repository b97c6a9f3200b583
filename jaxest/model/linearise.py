"""A nonlinear model with unknown parameters, as a `Problem` along its nominal trajectory."""

from collections.abc import Callable, Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import as_columns, as_float, as_scalar, expect_shape
from .checks import Checks
from .priors import Ellipsoid, Gaussian
from .problem import Prior, Problem
from .results import RESULTS, first_failure, spoil
from .sensors import Noise, Points
from .signals import Coefficient, as_coefficient, value_at
from .system import Jumps, LinearSystem

Model = Callable[[Any, Any, Any], Any]


class _Tangent(eqx.Module):
    """The matrix M(t) with  function(t, x, parameters) = M [x; parameters; 1]  to first order."""

    function: Model
    path: diffrax.DenseInterpolation
    parameters: Float[Array, " p"]
    span: Float[Array, " 2"]
    square: bool = eqx.field(static=True)

    def __call__(self, t: Float[Array, ""]) -> Float[Array, "..."]:
        # Rounding may put t just beyond an end, where the path is not defined.
        t = t + jax.lax.stop_gradient(jnp.clip(t, *self.span) - t)
        x = self.path.evaluate(t)
        point = jnp.concatenate([x, self.parameters])

        def twice(z: Array) -> tuple[Array, Array]:
            value = jnp.asarray(self.function(t, z[: len(x)], z[len(x) :]), z.dtype)
            return value, value

        slope, value = jax.jacfwd(twice, has_aux=True)(point)
        rows = jnp.concatenate([slope, (value - slope @ point)[..., None]], axis=-1)
        return jnp.pad(rows, ((0, len(self.parameters) + 1), (0, 0))) if self.square else rows


class _Padded(eqx.Module):
    """B, with rows of zeros for the parameters and the constant."""

    B: Coefficient
    rows: int = eqx.field(static=True)

    def __call__(self, t: Float[Array, ""]) -> Float[Array, "states r"]:
        return jnp.pad(as_columns(value_at(self.B, t)), ((0, self.rows), (0, 0)))


@eqx.filter_jit
def _nominal(
    field: Model, x0: Array, parameters: Array, span: Array, solver: Any, rtol: float, steps: int
) -> tuple[diffrax.DenseInterpolation, RESULTS]:
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(x0)))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, x, p: jnp.asarray(field(t, x, p), x.dtype)),
        solver,
        span[0],
        span[1],
        None,
        x0,
        parameters,
        saveat=diffrax.SaveAt(dense=True),
        stepsize_controller=diffrax.PIDController(
            rtol=rtol, atol=1e-3 * rtol * jnp.where(size > 0, jnp.minimum(size, 1), 1)
        ),
        # The only adjoint that serves both grad and jvp.
        adjoint=diffrax.DirectAdjoint(),
        max_steps=steps,
        throw=False,
    )
    failed = solution.result != diffrax.RESULTS.successful
    assert solution.interpolation is not None
    return solution.interpolation, first_failure((failed, RESULTS.no_trajectory))


def linearise(
    field: Model,
    x0: Any,
    parameters: Any,
    readings: Mapping[str, tuple[Model, Any, Noise]],
    *,
    t0: Any = 0.0,
    t1: Any,
    prior: Prior | None = None,
    B: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    rtol: float = 1e-10,
    max_steps: int = 2048,
    throw: bool = True,
) -> Problem:
    """The `Problem` of dx/dt = field(t, x, parameters) + B f, to first order in the parameters.

    Every guarantee from it is local: it holds as far as the model is linear in the parameters
    and in f, around the values given here.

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
        prior: what is known of the parameters and f; by default nothing. If it has no centre
            `x0`, that is the nominal values.
        B: (n, r) how an unknown input enters, if there is one.
        solver: a diffrax solver for the nominal trajectory; Tsit5 by default.
        rtol: its relative tolerance.
        max_steps: its most steps.
        throw: raise if the trajectory cannot be integrated. Otherwise the problem holds NaN.
    """
    parameters = jnp.atleast_1d(as_float(parameters, "parameters"))
    expect_shape("parameters", parameters.shape, (parameters.size,))
    span, checks = jnp.stack([as_scalar(t0, "t0"), as_scalar(t1, "t1")]), Checks()
    checks.finite("parameters", parameters)
    checks.refuse("t1 must be later than t0", lambda xp, b, a: ~(b > a), span[1], span[0])
    initial = lambda p: jnp.atleast_1d(as_float(x0(p) if callable(x0) else x0, "x0"))
    start, slope = initial(parameters), jax.jacfwd(initial)(parameters)
    expect_shape("x0", start.shape, (start.size,))
    rate = jax.eval_shape(lambda: jnp.asarray(field(span[0], start, parameters)))
    expect_shape("field(t, x, parameters)", rate.shape, start.shape)
    if not isinstance(readings, Mapping) or not all(
        isinstance(one, tuple | list) and len(one) == 3 and callable(one[0])
        for one in readings.values()
    ):
        raise ValueError(
            'readings must be such as {"blood": (lambda t, x, p: x[1], ts, White(0.25))}.'
        )

    rtol = max(rtol, 10 * float(jnp.finfo(start.dtype).eps))
    path, result = _nominal(
        field, start, parameters, span, solver or diffrax.Tsit5(), rtol, max_steps
    )
    nominal = checks.finish(spoil(parameters, result), result, throw)
    count = len(parameters)
    # x(t0) = C parameters has no constant term, so a jump at t0 adds it.
    offset = jnp.concatenate([start - slope @ parameters, jnp.zeros(count), jnp.ones(1)])
    system = LinearSystem(
        _Tangent(field, path, nominal, span, True),
        None if B is None else _Padded(as_coefficient(B, "B"), count + 1),
        t0=t0,
        t1=t1,
        C=jnp.concatenate([slope, jnp.eye(count + 1, count)]),
        jumps=Jumps(span[:1], offset),
    )
    known: Prior = Ellipsoid(0.0) if prior is None else prior
    if isinstance(known, Ellipsoid | Gaussian) and known.x0 is None:
        known = eqx.tree_at(lambda p: p.x0, known, parameters, is_leaf=lambda x: x is None)
    sensors = {}
    for name, (reading, ts, noise) in readings.items():
        ts = jnp.atleast_1d(as_float(ts, f"sensor {name!r}: ts"))
        H = _Tangent(reading, path, nominal, span, False)
        sensors[name] = Points(ts, H, noise, jnp.ones(len(ts)))
    assert known is not None
    return Problem(system, known, sensors)
