"""The reference problems with limits and outliers."""

from importlib.resources import files

import jax.numpy as jnp
import numpy as np

import jaxest as je

POSITIVE = je.Box(0, np.inf, input=(0, np.inf))
TANK = np.array([[0.9, 0], [0.1, 0.95]])


def nile(noise, slip=False):
    with (files("jaxest.examples") / "data" / "nile.csv").open() as file:
        years, flow = np.loadtxt(file, delimiter=",", skiprows=1).T
    flow = np.where(slip & (years == 1920), 8210, flow)
    system = je.LinearSystem(0.0, 1.0, t0=1871, t1=1970)
    prior = je.Ellipsoid(0.0, 1 / 1469.1)
    return je.Problem(system, prior, {"flow": je.Points(years, 1.0, noise)}), {"flow": flow}


def tank(constraints=POSITIVE, last=40, noise=None):
    k, x, level = np.arange(last + 1), np.zeros(2), []
    for step in k:
        level.append(x[1])
        x = TANK @ x + np.array([4.0 * (step == 5) + (22 <= step <= 24), 0])
    system = je.DiscreteSystem(TANK, [1.0, 0.0], dt=1, t1=last)
    sensors = {"level": je.Points(k, [0.0, 1.0], noise or je.White(0.05**2))}
    problem = je.Problem(system, je.Gaussian(1.0, 1.0), sensors, constraints=constraints)
    return problem, {"level": level + 0.05 * np.sin(k**2)}


def reactions(t, x):
    a, b, c = x
    r1, r2 = 0.5 * a - 0.05 * b * c, 0.2 * b**2 - 0.01 * c
    return jnp.array([-r1, r1 - 2 * r2, r1 + r2])


def reactor(constraints):
    from scipy.integrate import solve_ivp

    def field(t, x):
        r1, r2 = 0.5 * x[0] - 0.05 * x[1] * x[2], 0.2 * x[1] ** 2 - 0.01 * x[2]
        return [-r1, r1 - 2 * r2, r1 + r2]

    k = np.arange(121)
    truth = solve_ivp(field, (0, 30), [0.5, 0.05, 0], t_eval=k / 4, rtol=1e-12, atol=1e-14).y
    sensors = {"pressure": je.Points(k / 4, np.full(3, 32.84), je.White(0.25**2))}
    prior = je.Gaussian(0.25, x0=[1.0, 0.0, 4.0])
    system = je.NonlinearSystem(reactions, 3, t1=30)
    data = {"pressure": 32.84 * truth.sum(0) + 0.25 * np.sqrt(2) * np.sin(k**2)}
    return je.Problem(system, prior, sensors, constraints=constraints), data
