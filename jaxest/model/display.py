"""Short tables for notebooks. Each function gives HTML, or None to leave the plain repr."""

import functools
import html
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._compat.enumerations import code_of
from ..runtime.results import RESULTS, can_be_shown

ROWS = 12


def _cell(value: Any) -> str:
    text = value if isinstance(value, str) else f"{float(value):.6g}"
    # Notebooks typeset what stands between dollar signs, unless an element separates the two.
    return html.escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], *notes: str) -> str:
    """A titled table of at most `ROWS` rows. All text is escaped."""
    rows = list(rows)
    line = lambda tag, cells: (
        "<tr>" + "".join(f"<{tag}>{_cell(c)}</{tag}>" for c in cells) + "</tr>"
    )
    body = line("th", header) + "".join(line("td", row) for row in rows[:ROWS])
    more = [f"... and {len(rows) - ROWS} more rows."] if len(rows) > ROWS else []
    below = "".join(f"<div>{_cell(note)}</div>" for note in (*more, *notes) if note)
    return f'<div class="tex2jax_ignore"><b>{_cell(title)}</b><table>{body}</table>{below}</div>'


def _of_one_result(show: Callable[[Any], str]) -> Callable[[Any], str | None]:
    """`show`, for a result that is neither traced, nor a batch, nor a failure."""

    @functools.wraps(show)
    def guarded(value: Any) -> str | None:
        if not can_be_shown(value, code_of(value.result)):
            return None
        if value.result != RESULTS.successful:
            return table(type(value).__name__, [], [], RESULTS[value.result])
        return show(value)

    return guarded


def _numbered(letter: str, *columns: Any) -> list[list[Any]]:
    rows = zip(*(np.ravel(column) for column in columns), strict=True)
    return [[f"{letter}{i}", *row] for i, row in enumerate(rows, 1)]


def show_problem(problem: Any) -> str | None:
    """The sizes of a `Problem`, and a row for each sensor."""
    system, rows = problem.system, []
    if not can_be_shown(problem, system.t0):
        return None
    for name, sensor in problem.sensors.items():
        is_sampled = hasattr(sensor, "ts")
        ts = np.asarray(sensor.ts if is_sampled else list(sensor._times().values()))
        if ts.ndim > 1:
            return None
        count = str(len(ts)) if is_sampled else "continuous"
        span = f"{ts.min():.6g} to {ts.max():.6g}" if len(ts) else ""
        rows.append([name, type(sensor).__name__, count, span, type(sensor.noise).__name__])
    sizes = (
        f"States: {system.state_size}. Unknown inputs: {system.input_size}. Unknowns in x0: "
        f"{system.initial_size}. Prior: {type(problem.prior).__name__}."
    )
    if problem.constraints is not None:
        sizes += f" Constraints: {type(problem.constraints).__name__}."
    title = f"Problem on [{float(system.t0):.12g}, {float(system.t1):.12g}]"
    return table(title, ["sensor", "kind", "readings", "times", "noise"], rows, sizes)


@_of_one_result
def show_recovery(found: Any) -> str:
    """x0 with its sigma, and whether the readings fit the stated sets."""
    verdict = "agree with the stated sets" if found.compatible else "CONTRADICT the stated sets"
    note = f"Misfit {found.misfit:.4g}, limit {found.misfit_limit:.4g}: the readings {verdict}."
    rows = _numbered("x0_", found.x0, found.x0_sigma)
    return table("Recovery", ["", "estimate", "sigma"], rows, note)


@_of_one_result
def show_guarantee(guarantee: Any) -> str:
    """Each target's sigma and offset."""
    rows = _numbered("target ", guarantee.sigma, guarantee.offset)
    note = f"Weights for: {', '.join(guarantee.weights) or 'no sensors'}."
    return table("Guarantee", ["", "sigma", "offset"], rows, note)


@_of_one_result
def show_filtered(found: Any) -> str:
    """The state at the latest time."""
    note = f"{len(found.ts)} times. Log-likelihood {found.log_likelihood:.6g}."
    if not len(found.ts):
        return table("Filter", [], [], note)
    last = int(np.argmax(found.ts))
    rows = _numbered("x", found.mean[last], found.sigma[last])
    return table(f"Filter at t = {found.ts[last]:.12g}", ["", "estimate", "sigma"], rows, note)


@_of_one_result
def show_bounds(found: Any) -> str:
    """The bound in each direction, and the readings that decide it."""
    times = np.reshape(found.support_times, (np.size(found.value), -1))
    support = [
        ", ".join(f"{t:.6g}" for t in row[~np.isnan(row)][:ROWS]) for row in np.asarray(times)
    ]
    rows = _numbered("direction ", found.value, found.suboptimality, np.array(support, object))
    return table("Bounds", ["", "at most", "suboptimality", "support times"], rows)
