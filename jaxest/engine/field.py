"""The coefficients of the boundary value problem, as functions of time.

The state here is longer than the user's where that is needed: x, then the input's distance from
its centre (under a prior on its rate), then one integrator per open window of an `Averages`.
"""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..model.arrays import as_columns, as_square, as_vector
from ..model.noise import Correlated
from ..model.signals import Coefficient, value_at
from .small import Stack, eye, mm, tr
from .span import Rates
from .terms import Piece, Sizes, Source, Watch, inverse, is_timed, without


def _on_a_rounded_clock(function: Any, origin: Array, t: Array) -> Array:
    """A large clock value rounds origin + t. A first-order step makes up for that."""
    clock = origin + t
    lost = lax.stop_gradient(t - (lax.optimization_barrier(clock) - origin))
    value, step = jax.jvp(lambda t: value_at(function, t), (clock,), (lost,))
    return value + lax.stop_gradient(jnp.where(jnp.isfinite(step), step, 0))


class Field(eqx.Module):
    """Everything that acts between nodes. Its methods need `on_segment` first."""

    origin: Float[Array, ""]
    A: Coefficient
    B: Coefficient | None
    V: Coefficient | None
    Q1: Coefficient | None
    Q2: Coefficient | None
    eps: Any  # of an ellipsoid with an input, else None
    alpha: Float[Array, ""] | None
    integrands: tuple[Coefficient, ...]  # the H of each integrator
    watches: tuple[Watch, ...]
    sources: tuple[Source, ...]
    sizes: Sizes = eqx.field(static=True)
    columns: int = eqx.field(static=True)
    listening: bool = eqx.field(static=True)  # false: the watches only carry a user's weights
    length: Float[Array, ""] | None = None  # of the horizon, as a scale alone

    def timed(self) -> list[Any]:
        """The signals and windows, in the order that `on_segment` expects."""
        return [x for x in jax.tree.leaves(self, is_leaf=is_timed) if is_timed(x)]

    def on_segment(self, passed: list[Int[Array, ""]]) -> "Field":
        """The field on one segment, given how many times of each of `timed` lie behind it."""
        counts = iter(passed)
        bind = lambda x: Piece(x, next(counts)) if is_timed(x) else x
        return jax.tree.map(bind, self, is_leaf=is_timed)

    def at_time(self, t: Float[Array, ""]) -> "Field":
        """The field at a clock time, off the timeline. Windows include both their ends."""
        count = lambda x: jnp.searchsorted(x.ts, t, side="right")
        closed = lambda x: (t >= x.ts[0]).astype(int) + (t > x.ts[1])
        return self.on_segment([count(x) if callable(x) else closed(x) for x in self.timed()])

    def watch(self, name: str) -> Watch:
        """The watch of a sensor."""
        return next(watch for watch in self.watches if watch.name == name)

    def matrices(self) -> list[Any]:
        """The coefficients that are not sources."""
        watched = [(w.H, w.effort, *jax.tree.leaves(vars(w.noise), callable)) for w in self.watches]
        given = [self.A, self.B, self.V, self.Q1, self.Q2, *self.integrands, *sum(watched, ())]
        return [x for x in given if x is not None and not isinstance(x, str)]

    def _at(self, x: Any, t: Float[Array, ""], window: Any = None) -> Array:
        if isinstance(x, Piece):
            return x.whole.line(x.passed, self.origin, t)[0]
        if not callable(x):
            return x
        if window is not None:  # a function may be undefined outside its window
            middle = lax.stop_gradient(jnp.mean(window.whole.ts - self.origin))
            t = jnp.where(window.passed == 1, t, middle)
        plain = lambda x, origin, t: value_at(x, origin + t)
        return lax.cond(self.origin == 0, plain, _on_a_rounded_clock, x, self.origin, t)

    def gone(self, watch: Any) -> Bool[Array, " m"]:
        """Which channels of a watch give nothing on this segment; one flag may stand for all."""
        gone = jnp.atleast_1d(watch.window.passed != 1)
        if watch.missing is None:
            return gone
        return gone | jnp.isnan(self._at(watch.missing, jnp.zeros(())))

    def reading(self, watch: Watch, t: Float[Array, ""]) -> tuple[Stack, Stack, Stack, Array]:
        """A watch's H, the intensity of its errors, its effort, and which channels are gone."""
        H, noise = jnp.atleast_2d(self._at(watch.H, t, watch.window)), watch.noise
        if isinstance(noise, Correlated):
            R = noise.eps * inverse(self._at(noise.D, t, watch.window))
        else:
            R = self._at(noise.R, t, watch.window)
        R = as_square(R, len(H))
        R = R if self.alpha is None else R + self.alpha * eye(R)
        effort = jnp.ones(()) if watch.effort is None else self._at(watch.effort, t, watch.window)
        gone = as_vector(self.gone(watch), len(H))
        H = jnp.where(gone[:, None], 0, H)
        return self._wide(H), without(R, gone), effort, gone

    def input_gain(self, t: Float[Array, ""]) -> tuple[Stack, Stack]:
        """B, and the intensity V of whatever is white: the input, or else its rate of change."""
        r = self.sizes.input
        if self.B is None:
            return jnp.zeros((self.sizes.total, 0)), jnp.zeros((0, 0))
        if self.V is not None:
            V = self._at(self.V, t)
        else:
            V = self.eps * inverse(self._at(self.Q2 if self.sizes.drift else self.Q1, t))
        return tr(self._wide(tr(as_columns(self._at(self.B, t))))), as_square(V, r)

    def _wide(self, H: Stack) -> Stack:
        return jnp.pad(H, ((0, 0), (0, self.sizes.total - H.shape[1])))

    def _ports(self) -> dict[Hashable, list[Source]]:
        ports: dict[Hashable, list[Source]] = {}
        for source in self.sources:
            ports.setdefault(source.port, []).append(source)
        return ports

    def rates(self, t: Float[Array, ""]) -> Rates:
        """The rates at `t`, with sources in a basis that `drive` combines."""
        n, r, drift, total = self.sizes
        B, V = self.input_gain(t)
        select, g = jnp.eye(total, n), jnp.eye(total, drift, k=-n)
        rows = [self._wide(jnp.atleast_2d(self._at(self.A, t))), jnp.zeros((drift, total))]
        rows += [self._wide(jnp.atleast_2d(self._at(H, t))) for H in self.integrands]
        A = jnp.concatenate(rows)
        A, S = jnp.pad(A, ((0, total - len(A)), (0, 0))), []
        v: dict[Hashable, Stack] = {"known": select, "f0": B}
        weight: dict[Hashable, Stack] = {"state": select}
        q: dict[Hashable, Stack] = {("l0", "f0"): jnp.eye(r), ("f0", "l0"): jnp.eye(r)}
        if drift:
            A, W, weight["l0"] = A + mm(B, tr(g)), mm(g, mm(V, tr(g))), g
            if self.Q1 is not None:
                S.append(mm(g, mm(as_square(self._at(self.Q1, t), r) / self.eps, tr(g))))
        else:
            v["l0"], q["l0", "l0"] = mm(B, V), V
            W = mm(v["l0"], tr(B))
        for watch in self.watches:
            H, R, effort, gone = self.reading(watch, t)
            data, noise = ("data", watch.name), ("noise", watch.name)
            if self.listening:
                precision = jnp.where(gone[:, None], 0, effort * inverse(R))
                weight[data], q[data, data] = mm(tr(H), precision), -precision
                S.append(mm(weight[data], H))
            else:
                weight["weights", watch.name], q[noise, noise] = -tr(H), R / effort
        bases = {port: _basis(sources) for port, sources in self._ports().items()}

        def through(gains: dict[Hashable, Stack], key: Any, rows: int) -> Stack:
            parts = [
                mm(gains[key(port)], E) if key(port) in gains else jnp.zeros((rows, E.shape[1]))
                for port, E in bases.items()
            ]
            return jnp.concatenate([jnp.zeros((rows, 0)), *parts], axis=1)

        same = lambda port: port
        v_all = through(v, same, total)
        q_rows = [mm(tr(E), through(q, lambda b, a=a: (a, b), len(E))) for a, E in bases.items()]
        q_all = jnp.concatenate([jnp.zeros((0, v_all.shape[1])), *q_rows])
        return Rates(
            A, W, sum(S[1:], S[0]) if S else None, v_all, through(weight, same, total), q_all
        )

    def _value(self, source: Source, t: Float[Array, ""], folded: bool) -> Stack:
        """A source as a matrix with its vector in its column; a single 1 if `folded`."""
        value = jnp.ones(1)
        if not folded:
            value = as_vector(self._at(source.value, t, source.window), source.size)
        if source.scale is not None:
            value = value * source.scale
        if source.window is not None:
            value = jnp.where(source.window.passed == 1, value, 0)  # pyright: ignore
        for watch in self.watches:
            if source.port == ("data", watch.name):
                # Between tied knots, data can be NaN for no time at all before they count as gone.
                tied = isinstance(source.value, Piece) & jnp.isnan(value)
                value = jnp.where(self.gone(watch) | tied, 0, value)
        return value[:, None] * jnp.eye(1, self.columns, source.column)

    def input_weight(self, t: Float[Array, ""]) -> Stack:
        """l0 of each column."""
        parts = [self._value(source, t, False) for source in self._ports().get("l0", [])]
        return sum(parts, jnp.zeros((self.sizes.input, self.columns)))

    def drive(self, t: Float[Array, ""]) -> Stack:
        """How the basis of `rates` combines into the columns of the sources at `t`."""
        blocks = [jnp.zeros((0, self.columns))]
        for sources in self._ports().values():
            folded = _folds(sources)
            parts = [self._value(source, t, folded) for source in sources]
            blocks += parts if folded else [sum(parts[1:], parts[0])]
        return jnp.concatenate(blocks)


def _folds(sources: list[Source]) -> bool:
    """Whether a port's own constant vectors are a shorter basis than its unit vectors."""
    constant = all(eqx.is_array(source.value) for source in sources)
    return constant and len(sources) < sources[0].size and isinstance(sources[0].port, str)


def _basis(sources: list[Source]) -> Stack:
    if _folds(sources):
        return jnp.stack([as_vector(source.value, source.size) for source in sources], axis=1)  # pyright: ignore
    return jnp.eye(sources[0].size)
