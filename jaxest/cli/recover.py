"""`jaxest recover STUDY DATA`."""

from argparse import Namespace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import jaxest as je

from ..files.study.document import ranges_of
from ..model.prepare import has_limits_or_outliers, robust_noises
from ..model.problem import sampled_sensors
from . import ranges
from .job import Answer, begin, dated, expect_sets, for_each, horizon, output_rows, tidy
from .report import deliver

if TYPE_CHECKING:
    from ..files.study.study import Case


def _weights(case: "Case", found: je.Recovery) -> pd.DataFrame:
    """A row for each sampled reading that is present."""
    residuals, weights, parts = found.residuals, found.weights, []
    for name, sensor in sampled_sensors(case.problem).items():
        columns, ts = case.study.sensors[name].names("column", [name]), np.asarray(sensor.ts)
        labels = {
            "sensor": name,
            "column": np.tile(columns, len(ts)),
            "time": ts.repeat(len(columns)),
        }
        values = {"reading": found.data[name], "residual": residuals[name], "weight": weights[name]}
        parts.append(
            pd.DataFrame(labels | {key: np.ravel(np.asarray(x)) for key, x in values.items()})
        )
    return dated(pd.concat(parts).dropna(subset="weight"), case, case.study.unit)


def run(arguments: Namespace) -> None:
    """Print each target, or else the initial state, with its guaranteed error."""
    study, cases = begin(arguments)
    expect_sets(study, cases[0], hard=False)
    names, problem = study.model.names, cases[0].problem
    if ranges_of(study.top) and (has_limits_or_outliers(problem) or arguments.weights):
        raise study.top.fault(
            "parameters with a range need a linear estimator, which has no constraints, outliers "
            "or --weights. Give each parameter one value."
        )
    if arguments.weights and not sampled_sensors(problem):
        raise ValueError("--weights needs a sensor of points or averages, and the study has none.")
    has_outliers = bool(robust_noises(problem))

    def solve(case: "Case", ts: np.ndarray | None) -> Answer:
        labels = list(case.targets) or [f"initial {name}" for name in names.initial]
        if (family := case.family) is not None:
            return ranges.recovered(case, family, labels, ts)
        found, targets = je.recover(case.problem, case.data or {}), list(case.targets.values())
        estimate = found.estimate(targets) if targets else found.x0
        sigma = found.sigma(targets) if targets else found.x0_sigma
        results = pd.DataFrame({"quantity": labels, "estimate": estimate, "sigma": sigma})
        fit = {"misfit": float(found.misfit), "limit": float(found.misfit_limit)}
        summary = {**horizon(case), **fit, "compatible": bool(found.compatible)}
        weights = _weights(case, found) if has_outliers or arguments.weights else None
        if ts is None:
            return Answer(results, summary, weights=weights)
        rows = output_rows(case)
        estimate = np.asarray(found.state(ts)) @ rows.T
        sigma = np.asarray(found.output_sigma(rows, ts))
        curves = [tidy(ts, "state", list(study.outputs), estimate=estimate, sigma=sigma)]
        if names.inputs:
            estimate, sigma = np.asarray(found.input(ts)), np.asarray(found.input_sigma(ts))
            curves.append(tidy(ts, "input", names.inputs, estimate=estimate, sigma=sigma))
        return Answer(results, summary, pd.concat(curves), weights=weights)

    answers = for_each(arguments, study, cases, solve)
    remarks = ["sigma is the worst root-mean-square error that the prior and the noise allow."]
    remarks = [ranges.REMARK] if ranges_of(study.top) else remarks
    if problem.constraints is not None:
        remarks.append("The estimates keep the constraints. sigma is the error without them.")
    if has_outliers:
        remarks.append(
            "A residual is in standard deviations. sigma counts each reading by its weight."
        )
    if any(np.isinf(np.asarray(answer.results["sigma"])).any() for answer in answers):
        remarks.append("Where it is inf, the readings do not determine the estimate.")
    if not all(answer.summary["compatible"] for answer in answers):
        remarks.append(
            "Where compatible is NO, the readings contradict them and sigma cannot be trusted: "
            "check the model, or widen the prior or the noise."
        )
    deliver(arguments, study, cases, answers, remarks)
