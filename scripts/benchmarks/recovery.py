"""Smoothing a long record, and the cost with its gradient in the sample times."""

import diffrax
import harness
import jax
import jax.numpy as jnp
import numpy as np
import two_masses as case
from harness import compare, measure
from statsmodels.tsa.statespace import kalman_smoother


def statsmodels_smoother(F, G, ys):
    model = kalman_smoother.KalmanSmoother(1, 4, smoother_output=kalman_smoother.SMOOTHER_STATE)
    model.bind(ys[:, None].copy())
    model["design"], model["obs_cov"], model["selection"] = case.H, [[case.R]], np.eye(4)
    model["transition"], model["state_cov"] = (
        np.asfortranarray(np.roll(x, -1, 0).transpose(1, 2, 0)) for x in (F, G)
    )
    model.initialize_known(np.zeros(4), F[0] @ F[0].T + G[0])
    return model


def varying(t):
    return case.A + jnp.sin(t) * np.outer(np.eye(4)[1], [-0.5, 0, 0, 0])


def diffrax_cost(ts):
    """The information about the state, carried back from reading to reading."""

    def slope(t, J, _):
        JA = J @ varying(t)
        return -(JA + JA.T - J @ case.W @ J)

    def step(J, gap):
        control = diffrax.PIDController(rtol=1e-8, atol=1e-10)
        J = J + case.H.T @ case.H / case.R
        term = diffrax.ODETerm(slope)
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), *gap, None, J, stepsize_controller=control
        ).ys[0], None

    gaps = (ts, jnp.pad(ts[:-1], (1, 0)))
    return case.closed(jax.lax.scan(step, jnp.zeros((4, 4)), gaps, reverse=True)[0])


def run(quick):
    """Recovery of 4 states against statsmodels, dynamax and diffrax."""
    ts, ys = case.record(1000 if quick else 100_000)
    work, gaps = f"Smooth {len(ts):,} irregular readings", np.diff(ts, prepend=0)
    ours = measure(jax.jit(case.smooth), jnp.asarray(ts), jnp.asarray(ys))
    whole = measure(
        lambda: statsmodels_smoother(*case.discretise(gaps), ys).smooth().smoothed_state.T
    )
    yield compare(work, "SciPy's expm, then statsmodels' smoother", ours, whole, 1e-9)
    model = statsmodels_smoother(*case.discretise(gaps), ys)
    ready = measure(lambda: model.smooth().smoothed_state.T)
    yield compare(work, "statsmodels' smoother alone, its matrices ready", ours, ready, 1e-9)

    ts = jnp.sort(jnp.asarray(np.random.default_rng(1).uniform(0, case.END, 32)))
    timed = lambda cost: measure(jax.jit(jax.value_and_grad(cost)), ts)
    work = "Cost and gradient in 32 sample times"
    # dynamax adds 1e-9 to the diagonals that it inverts.
    yield compare(work, "dynamax with expm", timed(case.cost), timed(case.dynamax_cost), 1e-5)
    ours, peer = timed(lambda ts: case.cost(ts, varying)), "a scan of diffrax solves at rtol 1e-8"
    yield compare(f"{work}, time-varying A", peer, ours, timed(diffrax_cost), 1e-6)


if __name__ == "__main__":
    harness.main(run)
