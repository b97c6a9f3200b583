"""What a fit found, and what can be asked of it."""

import abc
import html
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..families.family import Family
from ..forecasting.forecast import Forecast
from ..model.arguments import CoefficientLike, Times
from ..model.checks import Checks
from ..model.named import Shapes, by_name, entries_of, names_of
from ..model.problem import Problem
from ..runtime.host import indexed, is_traced, on_host, xp
from ..runtime.results import RESULTS, earlier_failure_or, has_failed, nan_if_failed, worst_of
from . import diagnostics
from .likelihood import FitInputs
from .model import ModelLike
from .profile import ProfileInterval, profile_interval
from .propagation import (
    Question,
    fitted_experiments,
    forecast_at,
    neighbours,
    recovery_at,
    total_cov,
    total_sigma,
)
from .region import confidence_family

if TYPE_CHECKING:
    import pandas


def errors_in(cov: Float[ArrayLike, "... p p"]) -> Float[Array, "... p"]:
    """The roots of the diagonal of a covariance, or of a batch of them."""
    return xp.sqrt(xp.diagonal(cov, 0, -2, -1))


def with_enough_digits(table: "pandas.DataFrame") -> "pandas.DataFrame":
    """`table` with its first column as text: six digits, or as many as resolve its errors."""

    def text(value: float, error: float) -> str:
        if np.isnan(value):
            return ""
        is_resolved = 0 < error < abs(value) < np.inf
        digits = int(np.log10(abs(value) / error)) + 4 if is_resolved else 0
        whole = int(np.log10(abs(value))) + 1 if 1 <= abs(value) < 1e15 else 0
        return f"{value:.{min(max(digits, whole, 6), 15)}g}"

    first = table.columns[0]
    return table.assign(**{str(first): list(map(text, table[first], table["standard error"]))})


def _prior_as_text(mean: float, sd: float, is_log: float) -> str:
    text = f"{mean:.6g} ± {sd:.6g}"
    return "" if np.isinf(sd) else f"exp({text})" if is_log else text


class Estimates(eqx.Module):
    """Named parameters with a covariance: what a `Fit` and an `Information` share."""

    _values: Float[Array, " p"]
    _shapes: Shapes = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def cov(self) -> Float[Array, "p p"]:
        """In the parameters' own units."""

    @property
    def _is_single(self) -> bool:
        """Whether it is neither traced nor a batch, so that it can be shown as a table."""
        return not is_traced(self) and np.ndim(self._values) == 1

    def _by_name(self, compute: Callable[..., Array], *arrays: Array) -> dict[str, Array]:
        found = on_host(lambda *xs: by_name(self._shapes, compute(*xs)))(*arrays)
        return {name: found[name] for name, _ in self._shapes}

    @property
    def names(self) -> list[str]:
        """The name of each row of `cov`, such as "ka", "k[2]" or "var(CL)"."""
        return names_of(self._shapes)

    @property
    def parameters(self) -> dict[str, Array]:
        """By name, the estimates, or the values at which an experiment was judged."""
        return self._by_name(lambda x: x, self._values)

    @property
    def standard_errors(self) -> dict[str, Array]:
        """The roots of the diagonal of `cov`, by name."""
        return self._by_name(errors_in, self.cov)

    def __repr__(self) -> str:
        return str(self)


class Fit(Estimates):
    """The result of `fit`. It prints as a summary.

    Attributes:
        log_likelihood: of the readings, at the estimate. It leaves out the priors.
        readings: how many quantified readings it rests on.
        steps: how many steps the search took.
        result: how the search ended.
    """

    _cov: Float[Array, "p p"]
    _undetermined: Float[Array, "p p"]
    _at_limit: Bool[Array, " p"]
    _residuals: tuple[dict[str, Array], ...]
    _times: tuple[dict[str, Array], ...]
    log_likelihood: Float[Array, ""]
    readings: Int[Array, ""]
    steps: Int[Array, ""]
    result: RESULTS
    _is_list: bool = eqx.field(static=True)
    _source: FitInputs | None = None
    _priors: Float[Array, "3 p"] | None = None  # the mean, the sd, and 1 if of the logarithm
    _log_prior: Float[Array, ""] | None = None
    _weights: tuple[dict[str, Array], ...] | None = None  # if some sensor is robust

    def _solvable(self) -> FitInputs:
        if self._source is None:
            raise ValueError(
                "A saved fit holds no model, as code is never saved. Fit again from its parameters."
            )
        return self._source

    @property
    def at_limit(self) -> dict[str, Array]:
        """By name, whether an estimate lies at a limit of its domain."""
        return self._by_name(lambda x: x, self._at_limit)

    @property
    def cov(self) -> Float[Array, "p p"]:
        """The inverse of the information, priors included, in the parameters' own units.

        A variance is infinite for what the data do not determine. It is NaN at a limit, and the
        others then take that parameter as known.
        """

        def marked(cov: Array, null: Array, at_limit: Array) -> Array:
            unknown = (null != 0).any(-2)
            cov = xp.where(unknown[..., None] & unknown[..., None, :], np.inf, cov)
            return xp.where(at_limit[..., None] | at_limit[..., None, :], np.nan, cov)

        return on_host(marked)(self._cov, self._undetermined, self._at_limit)

    @property
    def correlations(self) -> Float[Array, "p p"]:
        """`cov`, scaled to a unit diagonal."""

        def scaled(cov: Array) -> Array:
            errors = errors_in(cov)
            return cov / errors[..., None] / errors[..., None, :]

        return on_host(scaled)(self.cov)

    @property
    def undetermined(self) -> list[dict[str, float]]:
        """Each change of the parameters that leaves the likelihood as it is, as amounts by name."""
        rows = [row / row[abs(row).argmax()] for row in np.asarray(self._undetermined) if row.any()]
        return [{k: float(x) for k, x in zip(self.names, row, strict=True) if x} for row in rows]

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's criterion: twice the number of parameters less twice the log-likelihood."""
        return on_host(lambda x: 2 * len(self.names) - 2 * x)(self.log_likelihood)

    @property
    def problem(self) -> Problem | list[Problem]:
        """The model's problem, or its list of them, at the estimate."""
        source = self._solvable()
        problems = [problem for problem, _ in fitted_experiments(source, source.values)]
        return problems if self._is_list else problems[0]

    @property
    def residuals(self) -> dict[str, Array] | list[dict[str, Array]]:
        """By sensor, each reading's error of prediction in standard deviations: (N,) or (N, m).

        They are NaN where a reading is missing or censored. For several experiments, a list.
        """
        return self._by_sensor(self._residuals)

    @property
    def weights(self) -> dict[str, Array] | list[dict[str, Array]]:
        """As `residuals`: each reading's pull on the fit, beside what `White` noise would give it.

        It is about 1 for an ordinary reading, and near 0 for an outlier of a robust sensor.
        """
        if self._weights is None:
            return self._by_sensor(jax.tree.map(on_host(lambda z: 0 * z + 1), self._residuals))
        return self._by_sensor(self._weights)

    def _by_sensor(
        self, records: tuple[dict[str, Array], ...]
    ) -> dict[str, Array] | list[dict[str, Array]]:
        found = jax.tree.map(on_host(lambda z: z[..., 0] if z.shape[-1] == 1 else z), records)
        return list(found) if self._is_list else found[0]

    @property
    def _pulls(self) -> tuple[dict[str, Array], ...]:
        """The residuals times their weights, so that an outlier does not rule a test."""
        if self._weights is None:
            return self._residuals
        return jax.tree.map(on_host(lambda z, weight: z * weight), self._residuals, self._weights)

    @property
    def log_prior(self) -> Float[Array, ""]:
        """The log-density of the priors at the estimate; 0 if there are none."""
        if self._log_prior is None:
            return on_host(lambda x: 0 * x)(self.log_likelihood)
        return self._log_prior

    def whiteness(self, lags: int | None = None) -> "pandas.DataFrame":
        """Ljung and Box's test of each channel's residuals. A small p says that they are not white.

        It takes `lags` lags: by default a fifth of the readings, and at most 10. That test is blind
        to an offset, so `p_mean` is that of Student's test that their `mean` is 0. Each
        residual is first multiplied by its weight.
        """
        return diagnostics.whiteness(self._pulls, self._times, self._is_list, lags)

    def profile(self, name: str, level: float = 0.95) -> ProfileInterval:
        """The profile-likelihood interval `(lower, upper)` of a parameter, or of one of `names`.

        An end is the domain's limit if the likelihood does not fall far enough before that.
        With priors, it is the posterior density that must fall.
        """
        source, shapes = self._solvable(), dict(self._shapes)
        entries = entries_of(name, self.names)
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, but is {level}.")
        if not self._is_single or np.isnan(float(self.log_likelihood)):
            raise ValueError("Only a single fit that succeeded has a profile, and not under jit.")
        best = float(self.log_likelihood) + float(self.log_prior)
        values = np.asarray(self._values).tolist()
        errors = errors_in(np.nan_to_num(abs(np.asarray(self._cov)), posinf=0)).tolist()
        ends = np.array(
            [profile_interval(source, best, values[i], errors[i], i, level) for i in entries]
        )
        return ProfileInterval(*(x.reshape(shapes.get(name, ()))[()] for x in ends.T))

    def _index_of(self, experiment: int | None) -> int:
        which, count = experiment or 0, len(self._residuals)
        if (experiment is None) == self._is_list:
            raise ValueError(
                "Give `experiment`, an index, if and only if the model returns a list."
            )
        if not (isinstance(which, int | np.integer) and -count <= which < count):
            raise ValueError(f"experiment must be an index below {count}, but is {experiment!r}.")
        return which

    def estimate(self, target: Question, experiment: int | None = None) -> Float[Array, "..."]:
        """`recover`'s estimate with the fitted model. It counts the censored readings too.

        Args:
            target: a target, a list of them, or a function from the parameters to either.
            experiment: which problem it is about, if the model returns a list.
        """
        source, which = self._solvable(), self._index_of(experiment)
        found, asked = recovery_at(source, source.values, target, which, source.throw)
        unless_failed = on_host(lambda x, best: xp.where(xp.isnan(best), np.nan, x))
        return unless_failed(found.estimate(asked), self.log_likelihood)

    def sigma(self, target: Question, experiment: int | None = None) -> Float[Array, "..."]:
        """The error of `estimate`: `recover`'s sigma and the parameters' share, in quadrature."""
        source, which = self._solvable(), self._index_of(experiment)

        def at(values: Array) -> tuple[Array, Array]:
            found, asked = recovery_at(source, values, target, which, source.throw)
            return found.estimate(asked), found.sigma(asked)

        def estimate_near(values: Array) -> Array:
            """Without the check of the linearisation, which the central recovery has made."""
            found, asked = recovery_at(source, values, target, which, False)
            return Checks().finish(found.estimate(asked), found.result, source.throw)

        # The slopes are central differences, which reuse one compiled recovery, linear or not.
        values, cov, null = source.values, self._cov, self._undetermined
        points = neighbours(source.experiments.layout, values, cov, null, self._at_limit)
        if is_traced(points, source, target):
            # One solve gives an estimate and its sigma, so one loop is the smallest program.
            estimates, sigmas = lax.map(at, lax.stop_gradient(points - values[None]) + values[None])
            return total_sigma(points, estimates, sigmas[0], cov, null)
        centre, sigma = at(values)
        estimates = [centre, *map(estimate_near, np.asarray(points)[1:])]
        return total_sigma(points, estimates, sigma, cov, null)

    def forecast(
        self,
        ts: Times,
        experiment: int | None = None,
        *,
        sensor: str | None = None,
        known: CoefficientLike | None = None,
        problem: ModelLike | None = None,
    ) -> Forecast:
        """The `Forecast` at `ts`, within the horizon or beyond, with the parameters' errors.

        `problem` is here a function of the parameters, like the model, so that a plan may depend on
        them. `experiment` is as for `estimate`.
        """
        source, which = self._solvable(), self._index_of(experiment)
        if not (problem is None or callable(problem)):
            raise ValueError(
                "problem must be a function from the parameters to a Problem, as the model is, so "
                f"that their errors can be counted. It is a {type(problem).__name__}."
            )

        def at(values: Array, throw: bool = False) -> Forecast:
            return forecast_at(source, values, which, ts, sensor, known, problem, throw)

        values, cov, null = source.values, self._cov, self._undetermined
        points = neighbours(source.experiments.layout, values, cov, null, self._at_limit)
        if is_traced(points, source, ts, known):
            moved = lax.stop_gradient(points - values[None]) + values[None]
            each = lax.map(lambda values: at(values, source.throw), moved)
            centre, means, result = indexed(each, 0), each.mean, worst_of(each.result)
        else:  # only the first may warn
            centre, near = at(values, source.throw), list(map(at, np.asarray(points)[1:]))
            means = [one.mean for one in (centre, *near)]
            result = earlier_failure_or(centre.result, *(one.result for one in near))
        result = earlier_failure_or(self.result, result)
        moments = nan_if_failed(
            (centre.mean, total_cov(points, means, centre.cov, cov, null)), result
        )
        return Forecast(centre.ts, *Checks().finish(moments, result, source.throw), result)

    def family(self, level: float = 0.95, experiment: int | None = None) -> Family:
        """The models whose parameters lie in the confidence region of this `level`.

        The region is the ellipsoid of `cov`, in the logarithms of `Positive` parameters. One at a
        limit stays there. `experiment` is as for `estimate`.
        """
        source, which = self._solvable(), self._index_of(experiment)
        if not self._is_single or has_failed(self.result):
            raise ValueError("Only a single fit that succeeded has a family, and not under jit.")
        return confidence_family(source, np.asarray(self.cov), level, which)

    def table(self) -> "pandas.DataFrame":
        """A row for each parameter: its estimate, its standard error, any prior and any remark."""
        import pandas

        if not self._is_single:
            raise ValueError(
                "Only a single fit has a table. Of a batch, read `parameters` and the like."
            )
        values, errors = np.asarray(self._values), errors_in(np.asarray(self.cov))
        remarks = np.select(
            [self._at_limit, errors == np.inf], ["at a limit", "not determined"], ""
        )
        columns = {"estimate": values, "standard error": errors}
        if self._priors is not None:
            columns["prior"] = np.array([_prior_as_text(*x) for x in np.asarray(self._priors).T])
        index = pandas.Index(self.names, name="parameter")
        return pandas.DataFrame(columns | {"remark": remarks}, index)

    def _remarks(self) -> list[str]:
        """The likelihood, and whatever needs attention."""
        if has_failed(self.result):
            return [RESULTS[self.result]]
        names, quality = self.names, f"log-likelihood {self.log_likelihood:.8g}, AIC {self.aic:.8g}"
        lines = [f"{quality}, from {self.readings} readings"]
        if self._priors is not None:
            lines += diagnostics.prior_remarks(names, np.asarray(self._values), self._priors)
        for change in self.undetermined:
            moves = ", ".join(f"{name} by {amount:.3g}" for name, amount in change.items())
            lines.append(f"The data cannot tell this fit from one that changes {moves}.")
        pairs = np.triu(np.nan_to_num(np.asarray(self.correlations)), 1)
        for i, j in np.argwhere(abs(pairs) > 0.95):
            lines.append(f"{names[i]} and {names[j]} have a correlation of {pairs[i, j]:.3f}.")
        lines += diagnostics.whiteness_remarks(self.whiteness())
        if self._weights is not None:
            lines += diagnostics.outlier_remarks(self._weights, self._times, self._is_list)
        return lines + diagnostics.pooling_remarks(self._pulls, self._times)

    def summary(self) -> str:
        """The estimates, their errors, the likelihood and the checks, as text."""
        table = with_enough_digits(self.table()).reset_index()
        rows = table.to_string(index=False, float_format="{:.6g}".format, na_rep="").splitlines()
        return "\n".join([*map(str.rstrip, rows), *self._remarks()])

    def __str__(self) -> str:
        return self.summary() if self._is_single else eqx.tree_pformat(self.parameters)

    def _repr_html_(self) -> str | None:
        if not self._is_single:
            return None
        rows = with_enough_digits(self.table()).to_html(float_format="{:.6g}".format, na_rep="")
        return rows + "".join(f"<div>{html.escape(line)}</div>" for line in self._remarks())
