"""`jaxest filter STUDY DATA`."""

from argparse import Namespace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import jaxest as je

from .job import Answer, begin, expect_sets, for_each, horizon, tidy
from .report import deliver

if TYPE_CHECKING:
    from ..files.study.study import Case


def run(arguments: Namespace) -> None:
    """Print each output at the end of the horizon, with its standard deviation."""
    study, cases = begin(arguments)
    expect_sets(study, cases[0], hard=False)
    alpha = study.alpha if arguments.alpha is None else arguments.alpha
    names, rows = list(study.outputs), np.array(list(study.outputs.values()))

    def solve(case: "Case", ts: np.ndarray | None) -> Answer:
        end = float(case.problem.system.t1)
        times = np.append([] if ts is None else ts, end)
        found = je.kalman_bucy(case.problem, case.data or {}, times, alpha=alpha)
        estimate, sigma = np.asarray(found.mean) @ rows.T, _sigma(np.asarray(found.cov), rows)
        results = {"quantity": names, "t": end, "estimate": estimate[-1], "sigma": sigma[-1]}
        summary = {**horizon(case), "alpha": alpha, "log_likelihood": float(found.log_likelihood)}
        if ts is None:
            return Answer(pd.DataFrame(results), summary)
        curves = tidy(ts, "state", names, estimate=estimate[:-1], sigma=sigma[:-1])
        return Answer(pd.DataFrame(results), summary, curves)

    remark = "sigma is the error that the filter claims: it holds if the model and noise are right."
    deliver(arguments, study, cases, for_each(arguments, study, cases, solve), [remark])


def _sigma(cov: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(T, len(rows)); infinite for a row that involves a state of which nothing is known yet."""
    unknown = np.isinf(np.diagonal(cov, axis1=1, axis2=2))
    known = np.where(unknown[:, :, None] | unknown[:, None], 0, cov)
    # The covariance is semidefinite, so only rounding in this sum can take it below zero.
    variance = np.abs(np.einsum("tmj,mj->tm", rows @ known, rows))
    return np.where(unknown @ (rows != 0).T, np.inf, np.sqrt(variance))
