"""What the estimating commands share: reading the study, and going through the subjects."""

from argparse import Namespace
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

import jaxest as je

from ..files.study.document import ranges_of
from ..files.study.study import Case, Study, naming, open_study
from ..model.prepare import robust_noises
from .outputs import spare_named_files
from .runtime import note, timed

SUBJECTS_DRAWN = 4
_SMOOTH = 300


class Answer(NamedTuple):
    """For one subject: the rows of the table, one row about the whole, and any curves."""

    results: pd.DataFrame
    summary: dict[str, object]
    curves: pd.DataFrame | None = None
    fit: "tuple[je.Fit, int] | None" = None  # with the subject's place among those fitted together
    weights: pd.DataFrame | None = None  # each reading with its residual and its weight


def begin(arguments: Namespace, *, most: int | None = None) -> tuple[Study, list[Case]]:
    """The study and its cases."""
    cases, notes = open_study(arguments.study, arguments.data, arguments.subject, most)
    study = cases[0].study
    spare_named_files(study.top.values, arguments.study.parent)
    if arguments.command in ("fit", "bounds") and (ranges := ranges_of(study.top)):
        raise study.top.fault(
            f"`jaxest {arguments.command}` takes no range, and {', '.join(ranges)} has one. Give "
            "a number in its place, or {start = ...} to fit it."
        )
    if arguments.command != "recover" and "constraints" in study.top:
        message = f"`jaxest {arguments.command}` cannot honour them. Only `jaxest recover` does."
        raise study.top.fault(message, "constraints")
    for name in (
        robust_noises(cases[0].problem) if arguments.command not in ("recover", "fit") else ()
    ):
        message = f'`jaxest {arguments.command}` cannot allow for outliers. Give it "white" noise.'
        raise study.sensors[name].fault(message, "noise")
    if arguments.command != "fit" and any("lloq" in section for section in study.sensors.values()):
        note("Only `jaxest fit` treats readings below lloq as censored. Here they count as read.")
    for line in notes:
        note(line)
    return study, cases


def expect_sets(study: Study, case: Case, *, hard: bool) -> None:
    """Raise unless the study's sets suit the command."""
    if case.problem.has_hard_bounds and not hard:
        raise study.top.fault("has hard bounds (a box or polytope). Run `jaxest bounds` on it.")
    if hard and not case.problem.has_hard_bounds:
        raise study.top.fault(
            'hard bounds need a prior of kind "box" or "polytope", and noise = "bounded". For '
            "this study, run `jaxest recover` or `jaxest filter`."
        )


def for_each(
    arguments: Namespace,
    study: Study,
    cases: list[Case],
    solve: Callable[[Case, np.ndarray | None], Answer],
    *,
    most_drawn: int = 2000,
) -> list[Answer]:
    """`solve(case, ts)` for each subject, where `ts` are the times of its curves, if any."""
    answers = []
    with timed("Solving (the first run of a new shape of problem also compiles it)"):
        for i, case in enumerate(tqdm(cases, unit="subject", delay=2, disable=None, leave=False)):
            grid = _even(case, arguments.points or _SMOOTH)
            listed = grid if arguments.points else case.ts
            drawn = arguments.figure is not None and i < SUBJECTS_DRAWN
            ts = listed if arguments.curves else None
            if drawn and (arguments.points or arguments.curves or len(listed) <= most_drawn):
                ts = listed if arguments.points else np.union1d(listed, grid)
            elif drawn:
                ts = _even(case, most_drawn)
            with naming(case.label):
                answer = solve(case, ts)
            if answer.curves is not None:
                curves = answer.curves.drop_duplicates(["of", "quantity", "time"])
                curves = curves.assign(listed=np.isin(curves["time"], listed))
                answer = answer._replace(curves=dated(curves, case, study.unit))
            answers.append(answer)
    return answers


def _even(case: Case, count: int) -> np.ndarray:
    """`count` even times over the horizon; in discrete time, the steps nearest to them."""
    system = case.problem.system
    t0, t1 = float(system.t0), float(system.t1)
    if not isinstance(system, je.DiscreteSystem):
        return np.linspace(t0, t1, count)
    dt = float(system.dt)
    return t0 + dt * np.unique(np.round(np.linspace(0, (t1 - t0) / dt, count)))


def dated(rows: pd.DataFrame, case: Case, unit: str | None) -> pd.DataFrame:
    """`rows` with the date after each time, if the table has dates."""
    if case.origin is not None:
        dates = je.Clock(case.origin, str(unit)).dates(rows["time"])
        rows.insert(list(rows).index("time") + 1, "date", dates)
    return rows


def output_rows(case: Case) -> np.ndarray:
    """(outputs, n), which may depend on the subject's covariates."""
    return np.array(list(case.study.outputs.values()))


def tidy(ts: np.ndarray, of: str, names: list[str], **columns: np.ndarray) -> pd.DataFrame:
    """One row for each quantity and time, from arrays of shape (len(ts), len(names))."""
    labels = {"time": np.tile(ts, len(names)), "of": of, "quantity": np.repeat(names, len(ts))}
    return pd.DataFrame(labels | {key: np.asarray(a).T.ravel() for key, a in columns.items()})


def horizon(case: Case) -> dict[str, object]:
    """The times that a summary states, since they may have come from the data."""
    system = case.problem.system
    origin = {} if case.origin is None else {"origin": case.origin}
    return {**origin, "t0": float(system.t0), "t1": float(system.t1)}


def deviation(cov: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(T, len(rows)); infinite for a row that involves a state of which nothing is known yet."""
    unknown = np.isinf(np.diagonal(cov, axis1=1, axis2=2))
    known = np.where(unknown[:, :, None] | unknown[:, None], 0, cov)
    # The covariance is semidefinite, so only rounding in this sum can take it below zero.
    variance = np.abs(np.einsum("tmj,mj->tm", rows @ known, rows))
    return np.where(unknown @ (rows != 0).T, np.inf, np.sqrt(variance))
