"""The sensors with which a reduced model is tried, and the full model's design for a small one."""

import equinox as eqx
import numpy as np

from ..model.checks import Checks
from ..model.matrices import Implicit
from ..model.prepare import refuse_limits_and_outliers, with_array_leaves
from ..model.problem import Problem, mean_square_prior
from ..model.sensor_base import Sensor
from ..model.signals import Coefficient
from ..operators.probe import Probe
from .priors import input_field, with_parts

_RANDOM_DESIGNS = 3


def trial_designs(problem: Problem) -> list[dict[str, Sensor]]:
    """The problem's sensors and, if some are probes, the same with those at random points."""
    random = np.random.default_rng(0)

    def scattered(sensor: Sensor) -> Sensor:
        if not isinstance(sensor.H, Probe):
            return sensor
        return eqx.tree_at(lambda s: s.H, sensor, sensor.H._scattered(random))

    count = _RANDOM_DESIGNS * any(isinstance(x.H, Probe) for x in problem.sensors.values())
    moved = [{name: scattered(x) for name, x in problem.sensors.items()} for _ in range(count)]
    return [problem.sensors, *moved]


def full_design(full: Problem, small: Problem, design: Problem) -> Problem:
    """`full` with the changes that `design` makes to `small`, which is its reduction."""
    if not isinstance(design, Problem):
        raise ValueError(
            f"design must be a Problem, such as a Design's `best`, not {type(design).__name__}."
        )
    design, small = with_array_leaves(design), with_array_leaves(small)
    design.check(Checks())
    refuse_limits_and_outliers(design)
    prior, given = mean_square_prior(full), mean_square_prior(small)
    names = (
        []
        if input_field(full) or type(design.prior) is not type(prior)
        else [*prior._weights(), "f0"][1:]
    )
    inputs = {name: getattr(design.prior, name) for name in names}
    if not eqx.tree_equal(
        (design.system, design.prior), (small.system, with_parts(given, **inputs))
    ):
        raise ValueError(
            "design has another system or prior than the reduced problem, so it cannot be taken "
            "back to the full model. Change the full problem, and reduce that."
        )
    pairs = [(small.sensors[name].H, sensor.H) for name, sensor in full.sensors.items()]
    sensors = {
        name: eqx.tree_at(lambda s: s.H, sensor, _full_rows(name, sensor.H, pairs))
        for name, sensor in design.sensors.items()
    }
    return Problem(full.system, with_parts(prior, **inputs), sensors)


def _full_rows(name: str, H: Coefficient, pairs: list[tuple]) -> Coefficient | Implicit:
    """The full model's H for a small one, given `pairs` of both."""
    if isinstance(H, Probe):
        return H._on(None)
    pairs = [pair for pair in pairs if not isinstance(pair[0], Probe)]
    for small, full in pairs:
        if eqx.tree_equal(small, H):
            return full
        if not (callable(H) or callable(small)) and small.ndim == 2 and H.ndim in (1, 2):
            is_same = (np.atleast_2d(H)[:, None] == np.asarray(small)).all(axis=2)
            if (is_same.sum(axis=1) == 1).all():
                return full[is_same.argmax(axis=1)]
    raise ValueError(
        f"sensor {name!r} has rows of H that the reduced problem has not, so they cannot be taken "
        "back to the full model. For a sensor that is to move, give a Probe."
    )
