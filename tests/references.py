"""Problems whose answers were computed independently of this library."""

from importlib.resources import files

import jax.numpy as jnp
import numpy as np

import jaxest as je


def time_varying(ts=(0.5, 1.3, 2.2, 3.6), ends=(0.8, 1.9, 1.5, 3), d=(1, 2, 3, 4), q=1.0, t0=0.0):
    """Four points and two overlapping intervals: (problem, data, target)."""
    at = lambda f: lambda t: jnp.array(f(t - t0))
    A = at(lambda t: [[0, 1, 0], [-2 - jnp.sin(t), -0.3, 1], [0.2 * jnp.cos(2 * t), 0, -0.5]])
    B = at(lambda t: [[0, 0], [1, 0], [0.5, 1 + 0.25 * t]])
    system = je.LinearSystem(A, B, t0=t0, t1=t0 + 4, C=[[1, 0], [0, 1], [0.5, -0.5]])
    Q1, f0 = at(lambda t: [q * (1 + 0.5 * t), 2 * q]), at(lambda t: [jnp.sin(t), 0.1])
    prior = je.Ellipsoid([[2, 0.5], [0.5, 1]], Q1, [0.5, -0.2], f0, eps=1.5)
    D = jnp.asarray(d)[:, None, None] * jnp.array([[4.0, 1], [1, 2]])
    H = at(lambda t: [jnp.cos(t), jnp.sin(t), 0])
    ends = t0 + jnp.asarray(ends)
    sensors = {
        "points": je.Points(t0 + jnp.asarray(ts), [[1, 0, 0], [0, 0.5, 1]], je.Correlated(D, 0.4)),
        "a": je.Interval(*ends[:2], H, je.Correlated(at(lambda t: 5 + t), 0.7, budget="both")),
        "b": je.Interval(*ends[2:], [0, 0, 1], je.Correlated(3, 0.7, budget="both")),
    }
    data = {
        "points": [[0.4, -0.1], [0.9, 0.3], [-0.2, 0.6], [0.1, 0.8]],
        "a": at(lambda t: 0.3 + jnp.sin(2 * t)),
        "b": at(lambda t: 0.2 * t),
    }
    target = je.Functional([1, -1], at(lambda t: [jnp.cos(t), 0.5]))
    return je.Problem(system, prior, sensors), data, target


def two_states(A, P0, V, ts, R, H=(1, 0)):
    system = je.LinearSystem(A, [0, 1], t1=ts[-1])
    prior = je.Gaussian(P0 * np.eye(2), V)
    return je.Problem(system, prior, {"y": je.Points(ts, H, je.White(R))})


def theophylline_table(subject):
    with (files("jaxest.examples") / "data" / "theoph.csv").open() as file:
        table = np.loadtxt(file, delimiter=",", skiprows=1)
    return table[table[:, 0] == subject, 3:].T


def theophylline(ts, noise=None, effort=None):
    """(problem, area under the curve)."""
    system = je.LinearSystem([[-1.5, 0], [1.5, -0.08]], [[-1, 0], [1, -1]], t1=25, C=[[1], [0]])
    prior = je.Ellipsoid(1 / 16, [1 / 9, 2], x0=10)
    blood = je.Points(ts, [0, 1], noise or je.Correlated(4, 11), effort)
    return je.Problem(system, prior, {"blood": blood}), je.StateIntegral([0, 1], 0, 24)


def string(modes, at=(0.23, 0.61), W=(0.01, 0.0), t1=4.0):
    """A string whose displacement is read throughout, built without the library's operators."""
    j, zero, one = np.arange(1, modes + 1), np.zeros((modes, modes)), np.eye(modes)
    A = np.block([[zero, one], [-np.diag((j * np.pi) ** 2), zero]])
    H = jnp.pad(2**0.5 * jnp.sin(jnp.outer(jnp.asarray(at), j * np.pi)), ((0, 0), (0, modes)))
    prior = je.Gaussian(np.r_[1 / j**4, 1 / j**2], 1 / j**2)
    system = je.LinearSystem(A, np.vstack([zero, one]), t1=t1)
    return je.Problem(system, prior, {"u": je.Interval(0, t1, H, je.White(W))})


def embedding(coarse, fine):
    return np.kron(np.eye(2), np.eye(fine, coarse))


def field_error(P):
    """The expected integral of the squared error of a string's displacement."""
    half = P.shape[-1] // 2
    return jnp.trace(P[..., :half, :half], axis1=-2, axis2=-1)
