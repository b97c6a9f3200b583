"""A real building model shaken by a real earthquake."""

import numpy as np
import scipy.io
import scipy.signal

import jaxest as je


def test_el_centro_errors_fit_the_stated_band(outside_data):
    file = scipy.io.loadmat(outside_data / "slicot_build.mat", spmatrix=False)
    A, B = (
        np.asarray(x.toarray() if hasattr(x, "toarray") else x, float)
        for x in (file["A"], file["B"])
    )
    lines = (outside_data / "elcentro.dat").read_text().splitlines()
    shaking = 9.81 * np.array(" ".join(x for x in lines if x[:1] != "#").split(), float)
    ts, H = 0.02 * np.arange(len(shaking)), np.eye(48)[[0, 7, 15]]
    x = scipy.signal.lsim((A, B, H, np.zeros((3, 1))), shaking, ts)[2]
    noise = 0.05 * (x @ H.T).std(axis=0)
    ys = x @ H.T + noise * np.random.default_rng(0).normal(size=(len(ts), 3))

    # The filter never sees the record. It takes the shaking for white noise whose level is the
    # record's peak spectral density, averaged over 1 Hz.
    V = scipy.signal.welch(shaking, 50, nperseg=50)[1].max() / 2
    sensors = {"floors": je.Points(ts, H, je.White(noise**2))}
    problem = je.Problem(je.LinearSystem(A, B, t1=ts[-1]), je.Gaussian(0, V), sensors)
    filtered = je.kalman_bucy(problem, {"floors": ys}, ts[1:])
    errors = np.asarray(filtered.mean) - x[1:]
    scaled = errors / filtered.sigma
    assert np.mean(np.abs(scaled) < 2) > 0.95
    assert 0.2 < np.sqrt(np.mean(scaled**2)) < 1  # and the band is not idly wide
    assert np.linalg.norm(errors[:, :24]) < 0.2 * np.linalg.norm(x[:, :24])
