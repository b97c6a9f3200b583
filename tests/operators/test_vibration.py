import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import jaxest as je

J = np.arange(1, 5)
NOISE = je.White(0.01)


def string(sensors=None, **changes):
    statistics = {"U0": 1 / J**4, "U1": 1 / J**2, "V": 1 / J**2} | changes
    return je.Vibration(je.String(4), sensors, t1=4, **statistics)


def test_the_claimed_error_of_a_string_with_a_noise_free_sensor():
    model = string({"u": je.Gauge([0.23, 0.61], je.White([0.01, 0]))})
    problem = model.problem()
    sensor, system, prior = problem.sensors["u"], problem.system, problem.prior
    assert all(isinstance(x, jax.Array) for x in (system.A, system.B, prior.V, sensor.H))
    A, B, H = map(np.asarray, (system.A, system.B, sensor.H))
    S, W = H.T @ np.diag(1 / (np.array(sensor.noise.R) + 1e-2)) @ H, B @ np.diag(prior.V) @ B.T

    def slope(_, P):
        P = P.reshape(8, 8)
        return (A @ P + P @ A.T + W - P @ S @ P).ravel()

    window = float(sensor.start), float(sensor.end)
    P = solve_ivp(slope, window, np.ravel(prior.P0), "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
    assert np.ravel(model.structure.weight()) @ P == pytest.approx(0.03079423196, rel=1e-8)


@pytest.mark.slow
def test_kernels_project_to_their_spectra():
    # The covariance of a Brownian bridge has the sines as eigenfunctions, and a kink.
    bridge = je.Kernel(lambda x, y: jnp.minimum(x, y) - x * y)
    one_mode = je.Kernel(lambda x, y: jnp.sin(2 * np.pi * x) * jnp.sin(2 * np.pi * y), scale=3)
    prior = string(U0=bridge, U1=one_mode, V=one_mode).problem().prior
    np.testing.assert_allclose(prior.P0[:4, :4], np.diag((np.pi * J) ** -2), atol=1e-13)
    np.testing.assert_allclose(prior.P0[4:, 4:], np.diag([0, 1.5, 0, 0]), atol=1e-13)
    np.testing.assert_allclose(prior.V, np.diag([0, 1.5, 0, 0]), atol=1e-13)


@pytest.mark.slow
def test_a_very_smooth_kernel_is_accepted_and_differentiable():
    def total(reach):
        kernel = je.Kernel(lambda x, y: jnp.exp(-(((x - y) / reach) ** 2)))
        return je.Vibration(je.String(24), t1=1, U0=kernel, U1=0).problem().prior.P0[0, 0]

    expected = float(total(2.0 + 1e-4) - total(2.0 - 1e-4)) / 2e-4
    assert jax.jit(jax.grad(total))(2.0) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("scale", [lambda t: 1 + t, je.Signal([0, 4], [1, 5])])
def test_a_load_whose_intensity_varies(scale):
    V = string(V=je.Kernel(lambda x, y: 1.0, scale=scale)).problem().prior.V
    means = np.sqrt(2) * (1 - (-1.0) ** J) / (np.pi * J)
    np.testing.assert_allclose(V(2.0), 3 * np.outer(means, means), atol=1e-13)
    assert isinstance(V, je.Signal) == isinstance(scale, je.Signal)


def test_means_and_load_shapes():
    model = string(u0=lambda x: x * (1 - x), loads=lambda x: jnp.sin(np.pi * x), V=None, f0=2.0)
    problem = model.problem()
    expected = 2 * np.sqrt(2) * (1 - (-1.0) ** J) / (np.pi * J) ** 3
    np.testing.assert_allclose(problem.prior.x0, [*expected, 0, 0, 0, 0], atol=1e-14)
    np.testing.assert_allclose(problem.system.B[:, 0], np.eye(8)[4] / np.sqrt(2), atol=1e-13)
    assert string(V=None).problem().system.B is None


def test_functions_that_read_a_variable_see_its_new_value():
    setting = {}
    kernel, tension = (lambda x, y: setting["size"]), (lambda x: setting["size"])
    for size in (1.0, 2.0):
        setting["size"] = size
        model = je.Vibration(je.String(4, tension=tension), t1=1, U0=je.Kernel(kernel), U1=0)
        problem = model.problem()
        assert problem.prior.P0[0, 0] == pytest.approx(size * 8 / np.pi**2)
        assert problem.system.A[4, 0] == pytest.approx(-size * np.pi**2)


@pytest.mark.slow
def test_fields_and_kernels_over_a_plane():
    bump = lambda x: 2 * jnp.sin(np.pi * x[0]) * jnp.sin(2 * np.pi * x[1])
    kernel = je.Kernel(lambda x, y: bump(x) * bump(y))
    camera = {"all": je.Distributed(je.Basis(bump, [0, 0], [1, 1]), NOISE)}
    model = je.Vibration(je.Membrane((2, 2)), camera, t1=1, U0=kernel, U1=0, u0=bump)
    problem, second = model.problem(), np.eye(8)[1]
    np.testing.assert_allclose(
        [problem.prior.x0, *problem.sensors["all"].H], [second] * 2, 0, 1e-13
    )
    np.testing.assert_allclose(problem.prior.P0, np.diag(second), atol=1e-13)


def test_points_patches_velocity_and_strain():
    at, k = np.array([0.23, 0.61]), np.pi * J
    sensors = {
        "velocity": je.Gauge(at, NOISE, reads="velocity", ts=[1, 2, 3]),
        "strain": je.Gauge(at, NOISE, reads="strain", window=(1, 2)),
        "patch": je.Gauge(at, NOISE, width=[0.2, 0.0]),
    }
    made = string(sensors).problem().sensors
    sines, zeros = np.sqrt(2) * np.sin(np.outer(at, k)), np.zeros((2, 4))
    slopes = np.sqrt(2) * k * np.cos(np.outer(at, k))
    means = sines * np.sinc(np.outer([0.1, 0], J))
    np.testing.assert_allclose(made["velocity"].H, np.hstack([zeros, sines]), atol=1e-13)
    np.testing.assert_allclose(made["strain"].H, np.hstack([slopes, zeros]), atol=1e-13)
    np.testing.assert_allclose(made["patch"].H, np.hstack([means, zeros]), atol=1e-13)
    assert isinstance(made["velocity"], je.Points)
    assert (made["strain"].start, made["strain"].end) == (1, 2)


@pytest.mark.slow
def test_a_distributed_sensor_on_a_basis_of_readings():
    readings = je.Basis.legendre(3, 0.2, 0.7)
    sensors = {
        "plain": je.Distributed(readings, je.Kernel(lambda x, y: 2.0)),
        "blurred": je.Distributed(readings, NOISE, kernel=je.Kernel(lambda x, y: y)),
    }
    made = string(sensors).problem().sensors
    for i, j in np.ndindex(3, 4):
        rho = np.polynomial.Legendre.basis(i, [0.2, 0.7]) * np.sqrt(2 * (2 * i + 1))
        entry = quad(
            lambda x, r=rho, j=j: r(x) * np.sqrt(2) * np.sin((j + 1) * np.pi * x), 0.2, 0.7
        )
        assert made["plain"].H[i, j] == pytest.approx(entry[0], abs=1e-12)
    np.testing.assert_allclose(made["plain"].noise.R, np.diag([1, 0, 0]), atol=1e-13)
    expected = np.outer([1, 0, 0], -((-1.0) ** J) / (np.pi * J))
    np.testing.assert_allclose(made["blurred"].H[:, :4], expected, atol=1e-13)


def test_positions_and_parameters_are_leaves_and_need_one_compilation():
    model = string({"u": je.Gauge([0.23, 0.61], NOISE)})

    @jax.jit
    @jax.grad
    @eqx.debug.assert_max_traces(max_traces=1)
    def gradient(model):
        problem = model.problem()
        return problem.sensors["u"].H[1, 0] + problem.system.A[4, 0]

    gradient(model)
    found = gradient(eqx.tree_at(lambda m: m.sensors["u"].at, model, jnp.array([0.1, 0.3])))
    slope = np.sqrt(2) * np.pi * np.cos(0.3 * np.pi)
    np.testing.assert_allclose(found.sensors["u"].at, [0, slope])
    assert found.structure.tension == pytest.approx(-(np.pi**2))
    by_length = 2 * np.pi**2 - 0.3 * slope - np.sin(0.3 * np.pi) / np.sqrt(2)
    assert found.structure.length == pytest.approx(by_length)


def test_a_traced_place_off_the_structure_makes_only_its_own_member_nan():
    rows = jax.jit(jax.vmap(je.String(4).rows))(jnp.array([0.5, 1.5]))
    assert np.isfinite(rows[0]).all() and np.isnan(rows[1]).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: string({"u": je.Gauge([0.2, 1.2], NOISE)}), "'u'.*entry 1 is 1.2"),
        (lambda: string({"u": je.Gauge([0.05, 0.5], NOISE, width=0.2)}), "whole patch"),
        (lambda: string({"u": je.Gauge([0.2, 0.5], je.White([1, 1, 1]))}), "'u'.*R has shape"),
        (lambda: string({"u": je.Distributed(np.ones(4), NOISE)}), "else a Basis"),
        (lambda: string({"u": je.Distributed(je.Basis.sines(2, 0, 2), NOISE)}), "must lie on"),
        (lambda: string({"u": je.Points([1], np.ones(8), NOISE)}), "Gauge or Distributed"),
        (lambda: string(U0=np.ones(3)), "U0 has shape"),
        (lambda: string(U1=je.Kernel(lambda x, y: -1.0)), "U1 must be positive"),
        (lambda: string(U1=je.Kernel(lambda x, y: x)), "U1 must be symmetric"),
        (lambda: string(U0=lambda x, y: x * y), "Kernel"),
        (lambda: string(V=lambda x, y: x * y), "Kernel"),
        (lambda: je.Gauge(0.5, NOISE, reads="stress"), "reads must be"),
        (lambda: je.Gauge(0.5, NOISE, ts=[1], window=(0, 1)), "not both"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
