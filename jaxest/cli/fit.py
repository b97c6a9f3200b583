"""`jaxest fit STUDY DATA`."""

import itertools
from argparse import Namespace
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Array

import jaxest as je

from ..files.study.document import marked_for_fitting, priors_for_fitting
from ..files.study.study import Case, Study, naming
from ..fitting.diagnostics import are_patterned, pooling_remarks
from ..model.arguments import Numbers, Readings
from ..model.targets import Target
from .job import Answer, begin, expect_sets
from .report import deliver
from .runtime import timed


def _fit(study: Study, cases: list[Case]) -> je.Fit:
    starts, domains = marked_for_fitting(study.top)
    if not starts:
        raise study.top.fault(
            "marks nothing to fit. Write one as k = { start = 1, lower = 0 }.", "parameters"
        )

    def model(values: dict[str, Array]) -> list[je.Problem]:
        return [study.with_fitted(case, values).problem for case in cases]

    data, lloq = _with_censored(study, cases)
    return je.fit(model, starts, data, domains, lloq=lloq, priors=priors_for_fitting(study.top))


def _with_censored(
    study: Study, cases: list[Case]
) -> tuple[Sequence[Readings], dict[str, Numbers]]:
    """The data of a fit, with -inf for each censored reading, and its `lloq`."""
    data, lloq = [dict(case.data or {}) for case in cases], {}
    for name, section in study.sensors.items():
        if "lloq" in section:
            lloq[name] = section.array("lloq")
        marked = [case.censored[name] for case in cases if name in case.censored]
        if not marked:
            continue
        limits = np.unique(np.concatenate([one[~np.isnan(one)] for one in marked]))
        if len(cases) == 1:
            lloq[name] = np.where(np.isnan(marked[0]), lloq.get(name, -np.inf), marked[0])
        elif len(limits) > 1 or np.any(lloq.setdefault(name, limits[0]) != limits[0]):
            raise section.fault(
                f"CENS and lloq give several limits ({limits[0]:g}, ...), but subjects that are "
                "fitted together share one. Give each limit a sensor that `select`s its rows."
            )
        elif "lloq" not in section and any((one[name] < limits[0]).any() for one in data):
            raise section.fault(
                f"a reading is below the limit {limits[0]:g}, although CENS does not mark it. Set "
                f"lloq = {limits[0]:g} to treat it as censored too."
            )
        for one, case in zip(data, cases, strict=True):
            if (limit := case.censored.get(name)) is not None:
                one[name] = np.where(np.isnan(limit), np.asarray(one[name]), -np.inf)
    return data, lloq


def _answers(study: Study, cases: list[Case], fitted: je.Fit) -> list[Answer]:
    """The parameters, and the targets of each of the cases that were fitted together."""
    columns = ["quantity", "estimate", "sigma", "remark"]
    table, tests = (
        fitted.table()
        .drop(columns="prior", errors="ignore")
        .reset_index()
        .set_axis(columns, axis=1),
        fitted.whiteness(),
    )
    patterned = {str(name).partition(": ")[0] for name in tests.index[are_patterned(tests)]}
    summary = {"readings": int(fitted.readings), "log_likelihood": float(fitted.log_likelihood)}
    summary["aic"], answers = float(fitted.aic), []
    for which, case in enumerate(cases):
        parts = [table, *([_targets(study, case, fitted, which)] if case.targets else [])]
        own = {**summary, "white": str(which) not in patterned}
        answers.append(Answer(pd.concat(parts), own, fit=(fitted, which)))
    return answers


def _targets(study: Study, case: Case, fitted: je.Fit, which: int) -> pd.DataFrame:
    def targets(values: dict[str, Array]) -> list[Target]:
        known = {name: float(value) for name, value in values.items()}
        return list(study.with_fitted(case, known).targets.values())

    found = {"estimate": fitted.estimate(targets, which), "sigma": fitted.sigma(targets, which)}
    return pd.DataFrame({"quantity": list(case.targets), **found, "remark": ""})


def run(arguments: Namespace) -> None:
    """Print the fitted parameters and the targets, each with its error."""
    study, cases = begin(arguments)
    expect_sets(study, cases[0], hard=False)
    answers, differences = [], []
    with timed("Fitting (the first run of a new shape of problem also compiles it)"):
        # The occasions of one subject share its parameters.
        subjects = itertools.groupby(cases, lambda case: None if arguments.pool else case.subject)
        for subject, each in subjects:
            group = list(each)
            with naming("" if subject is None else f"subject {subject!r}"):
                fitted = _fit(group[0].study, group)
                answers += _answers(study, group, fitted)
            where = "" if subject is None else f"In the occasions of subject {subject!r}: "
            differences += [where + x for x in pooling_remarks(fitted._pulls, fitted._times)]
    remarks = ["sigma is a parameter's standard error. That of a target counts those errors too."]
    if not all(answer.summary["white"] for answer in answers):
        remarks.append("Where white is NO, the residuals show a pattern that the model lacks.")
    deliver(arguments, study, cases, answers, remarks + differences)
