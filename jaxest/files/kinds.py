"""What a saved file may hold. The names here are the file format: they never change.

If a class changes, its entry is adapted so that the stored names still build it.
"""

import importlib
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np

import jaxest as je

from .._compat.enumerations import code_of

# A value of any of the kinds below. They share no interface, and are reached by their names.
Saved: TypeAlias = Any

# Kinds that are built by passing the stored attributes to their class, by name.
RECORDS = {
    "Signal": "ts values hold",
    "Jumps": "ts sizes",
    "LinearSystem": "A B t0 t1 C known jumps",
    "DiscreteSystem": "F G dt t0 t1 C known",
    "Matern": "sd time_scale nu frequency",
    "Ellipsoid": "Q0 Q1 x0 f0 eps Q2",
    "Gaussian": "P0 V x0 f0",
    "Box": "lower upper input",
    "Polytope": "G lower upper input",
    "Correlated": "D eps budget",
    "White": "R",
    "Huber": "R threshold",
    "StudentT": "R dof",
    "Bounded": "lower upper",
    "Points": "ts H noise effort",
    "Averages": "starts ends H noise effort overlap",
    "Interval": "start end H noise effort",
    "Problem": "system prior sensors",
    "Functional": "a l0",
    "InputMean": "w start end",
    "InputAt": "w t",
    "StateAt": "c t",
    "StateIntegral": "c start end",
    "Sweep": "integrator rtol atol max_steps tree careful",
    "Dense": "integrator rtol atol max_steps",
    "String": "modes length tension density damping damping_ratio ends points",
    "Beam": "modes length rigidity density damping damping_ratio ends points",
    "Membrane": "modes sides tension density damping damping_ratio points",
    "Gauge": "at noise reads width direction ts window effort",
    "PathRows": "structure path width direction from_state order",
    "Vibration": "structure sensors t0 t1 U0 U1 V u0 u1 loads f0",
    "Field": "places mean std dimension",
    "Simulation": "x0 ts state input data value result",
    "Forecast": "ts mean cov result",
    "Innovations": "ts values cov gain",
    "RunningFilter": "t result problem alpha state taken solver throw",
    "Bounds": "value state x0 suboptimality support_times support converged steps labour result",
    "PositionalEstimator": "problem directions current capacity solver state",
    "LiveBounds": "time value state support_times steps exact result",
    "Support": "rows limits potentials offset sensor sample channel names",
    "BoundingBox": "ts lower upper result",
    "Polygon": "vertices count result coordinates",
    "Conflict": "contradictory widening x0 times sensor sample channel with_prior result names",
    "Design": "best cost history result values local_costs",
    "Selection": "indices cost lower_bound problem result worst_loss price",
    "Fit": "values cov undetermined at_limit residuals times log_likelihood readings steps result "
    "shapes is_list",
    "Information": "matrix result values shapes",
    "Certificate": "cost lower_bound places sensitivity samples efforts level stretches",
}
# Attributes that are stored only when they are set, so that earlier releases read all other files.
OPTIONS = {
    "White": "relative",
    "Problem": "constraints",
    "Vibration": "ground",
    "Certificate": "local_costs",
    "Points": "feedthrough known",
    "Averages": "feedthrough known",
    "Interval": "feedthrough known",
    "Design": "at_zero limits",
    "Fit": "priors log_prior weights",
    "Information": "may_be_sorted",
    "LinearSystem": "breaks mass inverse_mass",
    "Sweep": "always_integrate controller linearise_once",
    "Dense": "always_integrate controller",
    "RunningFilter": "gate window",
}
# Results that can be asked further questions. They are stored as the public call that made them,
# with these numbers beside it.
CALLS = {
    "Recovery": ("recover", "x0 misfit"),
    "Guarantee": ("guarantee", "sigma offset"),
    "Filtered": ("kalman_bucy", "mean cov log_likelihood"),
}
_HOMES = {
    "PathRows": "operators.paths.PathRows",
    "Simulation": "minimax.simulate.Simulation",
    "Innovations": "filtering.innovations.Innovations",
    "Support": "bounded.answers.DualCertificate",
    "Recovery": "minimax.recovery.Recovery",
    "Guarantee": "minimax.guarantee.Guarantee",
    "Filtered": "filtering.filter.Filtered",
}


def class_of(kind: str) -> type[Saved]:
    """The class of a kind."""
    if kind not in _HOMES:
        return getattr(je, kind)
    module, _, name = _HOMES[kind].rpartition(".")
    return getattr(importlib.import_module(f"jaxest.{module}"), name)


def attribute_of(kind: str, name: str) -> str:
    """The attribute that holds a stored name, which for some results is a private one."""
    has_private = kind in ("Fit", "Information", "LinearSystem", "RunningFilter")
    return f"_{name}" if has_private and f"_{name}" in class_of(kind).__dataclass_fields__ else name


def built(kind: str, stored: dict[str, Saved]) -> Saved:
    """The value of a kind in `RECORDS`, from its stored attributes."""
    arguments = {attribute_of(kind, name): x for name, x in stored.items()}
    inverse = arguments.pop("_inverse_mass", None)  # which no user gives
    value = class_of(kind)(**arguments)
    if inverse is None:
        return value
    return eqx.tree_at(lambda s: s._inverse_mass, value, inverse, is_leaf=lambda x: x is None)


def kind_of(value: object) -> str | None:
    """The kind of a value, if it has one."""
    for kind in (type(value).__name__, "Support"):
        if (kind in RECORDS or kind in CALLS) and type(value) is class_of(kind):
            return kind
    return None


def call_of(kind: str, value: Saved) -> dict[str, Saved]:
    """The arguments of the public call that gives `value`."""
    source = value._posed if kind == "Guarantee" else value
    about = getattr(value, "_about", None)  # a guarantee's nonlinear problem
    call = {
        "problem": about[0] if about else source.problem,
        "solver": (source.route if kind == "Guarantee" else source).solver,
        "throw": source.throw,
    }
    if np.ndim(source.problem.system.t0) or np.ndim(code_of(value.result)):
        raise ValueError(f"a batch of {kind} results cannot be saved. Save their arrays.")
    if kind == "Recovery":
        start = {} if value._start is None else {"start": value._start}
        return call | {"data": value.data, "missing": value.missing} | start
    request = source.request if kind == "Guarantee" else value._request
    call["missing"] = request.missing
    if kind == "Guarantee":
        return call | {"target": request.targets[0] if source.single else list(request.targets)}
    call |= {} if value._gate is None else {"gate": value._gate["probability"]}
    return call | {"data": request.data, "ts": value.ts, "alpha": request.alpha}
