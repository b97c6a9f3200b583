"""`jaxest fit STUDY DATA`."""

import io
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import jaxest as je

from .job import SUBJECTS_DRAWN, Answer, begin, expect_sets, naming_subject
from .report import deliver
from .runtime import timed

if TYPE_CHECKING:
    from ..files.study.study import Case, Study


def _fit(study: "Study", cases: list["Case"]) -> Any:
    from ..files.study.document import marked_for_fitting

    starts, domains = marked_for_fitting(study.top)
    if not starts:
        raise study.top.fault(
            "marks nothing to fit. Write one as k = { start = 1, lower = 0 }.", "parameters"
        )
    lloq = {
        name: section.array("lloq") for name, section in study.sensors.items() if "lloq" in section
    }
    model = lambda values: [study.with_fitted(case, values).problem for case in cases]
    return je.fit(model, starts, [case.data for case in cases], domains, lloq=lloq)


def _answer(study: "Study", case: "Case", fitted: Any, which: int) -> Answer:
    """The parameters, and the targets of the subject that is experiment number `which`."""
    table = (
        fitted.table().reset_index().set_axis(["quantity", "estimate", "sigma", "remark"], axis=1)
    )
    if case.targets:
        known = lambda values: {name: float(value) for name, value in values.items()}
        targets = lambda values: list(study.with_fitted(case, known(values)).targets.values())
        found = {"estimate": fitted.estimate(targets, which), "sigma": fitted.sigma(targets, which)}
        table = pd.concat(
            [table, pd.DataFrame({"quantity": list(case.targets), **found, "remark": ""})]
        )
    chances = fitted.whiteness()["p"].filter(regex=f"^{which}: ")
    summary = {"readings": int(fitted.readings), "log_likelihood": float(fitted.log_likelihood)}
    return Answer(table, summary | {"aic": float(fitted.aic), "white": not (chances < 0.01).any()})


def _figure(cases: list["Case"], fits: list[tuple[Any, int]], suffix: str) -> bytes:
    from matplotlib.figure import Figure

    from ..plot import residuals
    from ..plot.axes import plain

    drawn = list(zip(cases, fits, strict=True))[:SUBJECTS_DRAWN]
    figure = Figure(figsize=(8, 2.6 * len(drawn)), layout="constrained")
    for ax, (case, (fitted, which)) in zip(
        np.ravel(figure.subplots(len(drawn))), drawn, strict=True
    ):
        residuals(fitted, which, ax=ax)
        ax.set_title("" if case.subject is None else plain(f"subject {case.subject}"))
    figure.savefig(content := io.BytesIO(), format=suffix[1:].lower())
    return content.getvalue()


def run(arguments: Namespace) -> None:
    """Print the fitted parameters and the targets, each with its error."""
    study, cases = begin(arguments)
    expect_sets(study, cases[0], hard=False)
    fits, answers = [], []
    with timed("Fitting (the first run of a new shape of problem also compiles it)"):
        for group in [cases] if arguments.pool else [[case] for case in cases]:
            with naming_subject(group[0].subject if len(group) == 1 else None):
                fitted = _fit(study, group)
                answers += [_answer(study, case, fitted, i) for i, case in enumerate(group)]
            fits += [(fitted, i) for i in range(len(group))]
    remarks = ["sigma is a parameter's standard error. That of a target counts those errors too."]
    if not all(answer.summary["white"] for answer in answers):
        remarks.append("Where white is NO, the residuals show a pattern that the model lacks.")
    figure = arguments.figure and _figure(cases, fits, arguments.figure.suffix)
    deliver(arguments, study, cases, answers, remarks, figure)
