"""Finding where a user's function switches in time, by reading the program that JAX traced.

A switch is a comparison, a look-up in a table of times (as in a `Signal`), or a kink such as that
of `abs` or `maximum`. If its argument is linear in t, or linear piece by piece, its times follow
from that line's offset and slope, with their derivatives. Any other switch is only reported.

The same reading evaluates the function with each switch held on a given side. That gives the limits
from the left and from the right at a switch, whatever the rounding of t.
"""

import enum
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, Float, Int

from ..numerics.primitives import where
from .functions import inner_programs

ESTIMATOR_SCOPE = "jaxest_estimator"  # the name under which the library's own programs are traced

_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_KINKS = {"max", "min", "abs"}
_ROUNDINGS = {"floor", "ceil", "round", "rem", "argmax", "argmin"}
_LOOKUPS = {"searchsorted", "count_up_to"}
# A narrow pulse or step that is smooth is made of one of these, and lies where its argument is 0.
_CENTRED = {
    "integer_pow",
    "pow",
    "square",
    "tanh",
    "logistic",
    "erf",
    "erfc",
    "atan",
    "cosh",
    "mul",
}
_LINEAR = {
    *("add", "add_any", "sub", "neg", "mul", "div", "convert_element_type", "copy", "select_n"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "concatenate", "stack"),
    *("slice", "dynamic_slice", "gather"),
}
_MOST_LINES = 16


class _Varies(enum.IntEnum):
    NEVER = 0
    AT_SWITCHES = 1
    WITH_TIME = 2
    WITH_STATE = 3


class _Line(NamedTuple):
    offset: Any
    slope: Any  # None for a constant


class _Value(NamedTuple):
    """A value in the function. At any time each entry lies on one of `lines`, if they are known."""

    array: Any
    varies: _Varies
    lines: tuple[_Line, ...] | None = None


def _fixed(array: Any) -> _Value:
    return _Value(array, _Varies.NEVER, (_Line(array, None),))


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.aval.dtype, jnp.floating)


def _is_rounding(eqn: Any) -> bool:
    if eqn.primitive.name == "convert_element_type":
        return _is_float(eqn.invars[0]) and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.integer)
    return eqn.primitive.name in _ROUNDINGS and _is_float(eqn.invars[0])


def _equations(jaxpr: Any) -> list[Any]:
    return [eqn for program in [jaxpr, *inner_programs(jaxpr)] for eqn in _open(program).eqns]


def _open(program: Any) -> Any:
    return getattr(program, "jaxpr", program)


def _may_jump(eqn: Any) -> bool:
    compares = eqn.primitive.name in {*_COMPARISONS, "sign"} and _is_float(eqn.invars[0])
    return compares or _is_rounding(eqn) or eqn.params.get("name") in _LOOKUPS


def may_switch(jaxpr: Any) -> bool:
    """False if a traced function has none of the operations that `Reader` looks for."""
    return any(_may_jump(e) or e.primitive.name in _KINKS | _CENTRED for e in _equations(jaxpr))


def _apply(eqn: Any, *arrays: Any) -> Any:
    with eqn.ctx.manager:
        return eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params))


def _lines_through(operation: Callable[..., Any], inputs: Sequence[_Value]) -> Any:
    """The lines of a linear operation's result, from each combination of its inputs' lines."""
    if any(x.lines is None for x in inputs):
        return None
    combinations = list(itertools.product(*[x.lines or () for x in inputs]))
    if len(combinations) > _MOST_LINES:
        return None

    def through(lines: tuple[_Line, ...]) -> _Line:
        moving = [i for i, line in enumerate(lines) if line.slope is not None]
        offsets = [line.offset for line in lines]
        if not moving:
            return _Line(operation(*offsets), None)
        at = lambda *xs: operation(
            *(dict(enumerate(offsets)) | dict(zip(moving, xs, strict=True))).values()
        )
        return _Line(*jax.jvp(at, [offsets[i] for i in moving], [lines[i].slope for i in moving]))

    return tuple(map(through, combinations))


def _either(inputs: Sequence[_Value], like: Any) -> Any:
    """The lines of a value that is always one of `inputs`."""
    if any(x.lines is None for x in inputs):
        return None
    spread = lambda x: jnp.broadcast_to(x, jnp.shape(like))
    return tuple(jax.tree.map(spread, line) for x in inputs for line in x.lines or ())


def _linear_lines(eqn: Any, inputs: list[_Value], result: Any) -> Any:
    name, varying = eqn.primitive.name, [x.varies > _Varies.NEVER for x in inputs]
    if name == "select_n" and varying[0]:
        return _either(inputs[1:], result)
    single = all(len(x.lines or ()) == 1 for x in inputs)
    linear = name in _LINEAR or (name in ("reduce_sum", "dot_general") and single)
    curved = (name in ("mul", "dot_general") and all(varying)) or (name == "div" and varying[1])
    indexed = any(moves and not _is_float(x) for moves, x in zip(varying, eqn.invars, strict=True))
    if not linear or curved or indexed or not _is_float(eqn.outvars[0]):
        return None
    return _lines_through(functools.partial(_apply, eqn), inputs)


class Reader:
    """Evaluates a traced function of t, and perhaps of x, and notes its switches.

    Args:
        rank: for each time that a first reading found, its place among all breakpoints.
        passed: how many breakpoints lie before t. With these two, each switch is held on its side.

    Attributes:
        times: the times of the switches that were located, in the order of the program.
        holds_switches: whether any of them can be held.
        hidden: the arguments of the switches on t that could not be located.
        switches_on_state: whether the function may jump where x crosses a threshold.
    """

    def __init__(self, rank: Int[Array, " K"] | None = None, passed: Any = None) -> None:
        self.times: list[Float[Array, " count"]] = []
        self.hidden: list[Array] = []
        self.holds_switches = self.switches_on_state = False
        self._rank, self._passed = rank, passed

    def read(self, traced: Any, t: Float[Array, ""], *state: Array) -> Any:
        """The value of the traced function."""
        self._t = t
        time = _Value(t, _Varies.WITH_TIME, (_Line(jnp.zeros_like(t), jnp.ones_like(t)),))
        return self._program(traced, [time, *(_Value(x, _Varies.WITH_STATE) for x in state)])[
            0
        ].array

    def _program(self, program: Any, inputs: list[_Value], own_rule: bool = False) -> list[_Value]:
        """`own_rule` says that the program has a custom derivative, so it cannot be altered."""
        jaxpr = _open(program)
        values = dict(
            zip(jaxpr.constvars, map(_fixed, getattr(program, "consts", ())), strict=True)
        )
        values |= dict(zip(jaxpr.invars, inputs, strict=True))
        read = lambda x: _fixed(x.val) if isinstance(x, core.Literal) else values[x]
        for eqn in jaxpr.eqns:
            outputs = self._equation(eqn, list(map(read, eqn.invars)), own_rule)
            values |= dict(zip(eqn.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _equation(self, eqn: Any, inputs: list[_Value], own_rule: bool) -> list[_Value]:
        name = eqn.params["name"] if eqn.primitive.name == "jit" else eqn.primitive.name
        varies = max((x.varies for x in inputs), default=_Varies.NEVER)
        ours = ESTIMATOR_SCOPE in str(eqn.source_info.name_stack)
        smooth = varies < _Varies.WITH_TIME or ours or (name == "_interp" and not inputs[0].lines)
        if not smooth and name not in _LOOKUPS and eqn.primitive.name in ("jit", "remat2"):
            return self._program(eqn.params["jaxpr"], inputs, own_rule)

        result = _apply(eqn, *(x.array for x in inputs))
        results = result if eqn.primitive.multiple_results else [result]
        if varies == _Varies.NEVER:
            return list(map(_fixed, results))
        if smooth:
            lines = _linear_lines(eqn, inputs, results[0]) if len(results) == 1 else None
            return [_Value(x, varies, lines) for x in results]
        if "call_jaxpr" in eqn.params:
            found = self._program(eqn.params["call_jaxpr"], inputs, own_rule=True)
            return [value._replace(array=x) for value, x in zip(found, results, strict=True)]
        if name in _LOOKUPS:
            return [self._lookup(inputs, results[0], own_rule)]
        if name in {*_COMPARISONS, *_KINKS, "sign"} and _is_float(eqn.invars[0]):
            return [self._switch(name, inputs, result, own_rule)]
        inner = [e for p in core.jaxprs_in_params(eqn.params) for e in _equations(p)]
        if _is_rounding(eqn) or any(map(_may_jump, inner)):
            self._report(inputs)
        lines = _linear_lines(eqn, inputs, result)
        if lines is None and name in _CENTRED and (name != "mul" or all(x.lines for x in inputs)):
            for x in inputs:
                self._locate(x, jnp.zeros(1), has_derivative=False)
        stepped = lambda x: _is_rounding(eqn) or not _is_float(x)
        return [
            _Value(array, _Varies.AT_SWITCHES if stepped(x) else varies, lines)
            for array, x in zip(results, eqn.outvars, strict=True)
        ]

    def _report(self, inputs: list[_Value]) -> None:
        if any(x.varies == _Varies.WITH_STATE for x in inputs):
            self.switches_on_state = True
        else:
            self.hidden += [x.array for x in inputs]

    def _lookup(self, inputs: list[_Value], count: Array, own_rule: bool) -> _Value:
        table, query = inputs[0], inputs[-1]
        plain = len(inputs) == 2 and table.varies == _Varies.NEVER and jnp.ndim(table.array) == 1
        if own_rule or not (plain and query.lines):
            self._report(inputs)
        else:
            held, is_held = self._count_below(query, table.array)
            count = where(is_held, held.astype(count.dtype), count)
        return _Value(count, _Varies.AT_SWITCHES)

    def _switch(self, name: str, inputs: list[_Value], result: Array, own_rule: bool) -> _Value:
        """A comparison or a kink. It switches where its argument, or their difference, is 0."""
        a, b, varies = inputs[0], inputs[-1], max(x.varies for x in inputs)
        if len(inputs) == 2:
            gap = _Value(a.array - b.array, varies, _lines_through(jnp.subtract, inputs))
        else:
            gap, b = a, _Value(-a.array, varies, _lines_through(jnp.negative, inputs))
        if name in _KINKS:
            value = _Value(result, varies, _either([a, b], result))
            above, below = (b.array, a.array) if name == "min" else (a.array, b.array)
        else:
            value = _Value(result, _Varies.AT_SWITCHES)
            above, below = (1.0, -1.0) if name == "sign" else (name[0] == "g", name[0] == "l")
        if gap.lines and not own_rule:
            count, is_held = self._count_below(gap, jnp.zeros(1))
            held = where(count > 0, above, below).astype(result.dtype)
            return value._replace(array=where(is_held, held, result))
        self._locate(gap, jnp.zeros(1))
        # A kink in x harms no derivative, and functions such as softplus hide one that cancels.
        if not (name in _KINKS and (own_rule or varies == _Varies.WITH_STATE)):
            self._report(inputs)
        return value

    def _locate(self, x: _Value, levels: Any, has_derivative: bool = True) -> list[Any]:
        """Note when each line of `x` crosses each of `levels`. Return which lines do so at all."""
        crossing = []
        for line in x.lines or ():
            if line.slope is None:
                crossing.append(False)
                continue
            crosses = (line.slope != 0) & jnp.isfinite(line.offset) & jnp.isfinite(line.slope)
            offset, slope = where(crosses, line.offset, 0.0), where(crosses, line.slope, 1.0)
            times = (levels - offset[..., None]) / slope[..., None]
            never = jnp.finfo(times.dtype).min / 4
            times = where(crosses[..., None], times, never).ravel()
            self.times.append(times if has_derivative else lax.stop_gradient(times))
            crossing.append(crosses)
        return crossing

    def _count_below(self, x: _Value, levels: Any) -> tuple[Array, Any]:
        """How many of the sorted `levels` are below `x`, judged by the crossings that are passed.

        The second result says where that count holds: not where `x` is constant.
        """
        first, shape = sum(map(len, self.times)), jnp.shape(x.array)
        crossing, self.holds_switches = self._locate(x, levels), True
        count, is_held, nearest = jnp.zeros(shape, int), False, jnp.inf
        if self._rank is None:
            return count, is_held
        assert x.lines is not None
        for line, crosses in zip(x.lines, crossing, strict=True):
            mine, on_line = count, line.offset
            if line.slope is not None:
                ranks = self._rank[first : (first := first + line.slope.size * len(levels))]
                search = jax.vmap(functools.partial(_crossed, self._passed))
                mine = search(ranks.reshape(-1, len(levels)), line.slope.ravel()).reshape(shape)
                on_line = line.offset + line.slope * self._t
            distance = jnp.abs(on_line - x.array)
            # Where a constant meets a sloping line, the latter knows the side.
            closer = (distance < nearest) | ((distance == nearest) & crosses) | (len(x.lines) == 1)
            count, is_held = where(closer, mine, count), where(closer, crosses, is_held)
            nearest = where(closer, distance, nearest)
        return count, is_held


def _crossed(passed: Array, ranks: Int[Array, " N"], slope: Float[Array, ""]) -> Int[Array, ""]:
    """How many levels are below a line, if it crosses them at the breakpoints numbered `ranks`."""
    sign = where(slope > 0, 1, -1)
    if len(ranks) == 1:
        return ((ranks[0] < passed) == (slope > 0)).astype(int)
    return jnp.searchsorted(sign * 2 * ranks, sign * (2 * passed - 1)).astype(int)
