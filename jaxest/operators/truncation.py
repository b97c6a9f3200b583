"""Telling the user when a reduced structure leaves out too much of the response to its loads."""

import warnings
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.checks import Checks
from ..model.matern import Matern, spectral_density
from ..model.noise import White
from ..numerics.krylov import Columns
from .finite_elements import FiniteElements
from .full_model import MOST_MISSED, FullModel
from .gauges import Gauge
from .instrument import Instrument
from .loads import Loads
from .nodal_loads import forces_of, is_known, is_placed
from .structure import Structure

_FREQUENCIES = 8000
_RATES = {"displacement": 0, "strain": 0, "velocity": 1, "acceleration": 2}


def warn_if_truncated(
    structure: Structure,
    sensors: Mapping[str, Instrument],
    V: object,
    loads: Loads | None,
    ground: Array | None,
) -> None:
    """Warn if the basis misses much of the deflection under `loads`, or more than a gauge's noise.

    It needs the full matrices, which a traced or edited copy of the structure does not have.
    """
    if not isinstance(structure, FiniteElements) or V is None:
        return
    full, loads = structure._memo.get("full"), loads if is_placed(loads) else None
    if full is None or (loads is None and ground is None):
        return
    is_complete = len(full.values) + full.massless.shape[1] >= len(full.free)
    if is_complete or not is_known(loads, ground, structure):
        return
    pushes, size = forces_of(full, structure.basis, loads, None), structure.basis.size
    named = {"`loads=`": loads, "`ground=`": ground}
    given = " and ".join(name for name, x in named.items() if x is not None)
    finding, cure = None, f"Give the same {given} to FiniteElements too."
    if pushes.size and (share := full.missed(pushes).max()) > MOST_MISSED:
        finding = f"{share:.1%} of the strain energy of a load's static deflection"
    elif isinstance(V, Matern) and is_known(V):
        forces = np.hstack([pushes, forces_of(full, structure.basis, None, ground)])
        finding = _seen_by_a_gauge(structure, sensors, V, forces)
        cure = cure if size == structure._modes else "Give FiniteElements a larger `depth`."
    if finding:
        message = f"The structure's {size} modes leave out {finding}."
        warnings.warn(f"{message} Error bands can then be far too narrow. {cure}", stacklevel=5)


def _seen_by_a_gauge(
    structure: FiniteElements, sensors: Mapping[str, Instrument], V: Matern, forces: Columns
) -> str | None:
    """Which sampled gauge, if any, would read differently on a deeper basis, beyond its noise."""
    full: FullModel = structure._memo["full"]
    has_vectors = structure.basis.size > structure._modes
    gauges = {
        name: x
        for name, x in sensors.items()
        if isinstance(x, Gauge) and x.ts is not None and (has_vectors or not _RATES[x.reads])
        if isinstance(x.noise, White) and isinstance(x.noise.R, Array) and is_known(x)
    }
    if not (gauges and forces.size):
        return None
    deeper = full.deepened(forces, structure._modes)
    rates = np.sqrt(deeper.values[deeper.values > 0])
    if len(deeper.values) == structure._modes or not len(rates):
        return None
    omega = np.geomspace(rates.min() / 1e3, rates.max() * 10, _FREQUENCIES)
    power = spectral_density(V, omega)[-forces.shape[1] :] * np.gradient(omega) / np.pi
    # The modes are the same in both, so only the vectors that follow them count.
    both = [_responses(structure, model, omega) for model in (deeper, full)]
    vectors = np.hstack([model.vectors[:, structure._modes :] for model in (deeper, full)])
    responses, pushes = np.vstack([both[0], -both[1]]), vectors.T @ forces
    with jax.ensure_compile_time_eval():
        shapes = structure._shapes(vectors)
        for name, gauge in gauges.items():
            order = structure.derivative(gauge.reads, gauge.direction)
            rows = np.atleast_2d(np.asarray(gauge._read(Checks(), shapes, order)))
            weight = np.broadcast_to(power, (forces.shape[1], len(omega)))
            weight = weight * omega ** (2 * _RATES[gauge.reads])
            missed = sum(
                abs(rows * g @ responses) ** 2 @ w for g, w in zip(pushes.T, weight, strict=True)
            )
            R = np.asarray(gauge.noise.R)  # pyright: ignore[reportAttributeAccessIssue]
            R = np.diagonal(R, axis1=-2, axis2=-1) if R.ndim > 1 else R
            if (ratio := np.max(missed / np.where(R > 0, R, np.inf), initial=0)) > 1:
                return f"a motion that sensor {name!r} reads as {ratio**0.5:.2g} times its noise"
    return None


def _responses(
    structure: FiniteElements, model: FullModel, omega: Float[np.ndarray, " w"]
) -> Complex[np.ndarray, "added w"]:
    """The frequency response of each vector that follows the modes, by itself."""
    values, vectors = model.values[structure._modes :], model.vectors[:, structure._modes :]
    damping = 2 * np.ravel(structure.damping_ratio)[-1] * np.sqrt(values)
    if model.damping is not None:
        damping += np.einsum("ij,ij->j", vectors, model.damping @ vectors)
    # A resonance that is sharper than the grid counts as just wide enough for it.
    damping = np.maximum(damping, 2 * (omega[1] / omega[0] - 1) * np.sqrt(values))
    return 1 / (values[:, None] - omega**2 + 1j * omega * damping[:, None])
