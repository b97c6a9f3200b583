"""A small program as one kernel on a CPU.

XLA compiles each fused operation as a kernel of its own, and launches them one by one. For tiny
matrices both cost far more than the arithmetic. XLA therefore marks short loops to be compiled
whole, and here a whole call gets the same mark. That halves both the wait and the running time.

The code generator for such calls uses one thread, and lacks scatter, sort and calls to libraries.
So the choice is made as the call is lowered, when vmap and grad have given it its final operations
and sizes. Any other call is left as it is, and so is every call on another device or version.
"""

import functools
import math
import os
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import ad, batching, mlir

ir = mlir.ir

_MARKS = {"xla_cpu_small_call": "true", "inlineable": "false"}
_LARGEST_ARRAY = 65_536
_LIBRARY_REDUCTION, _LIBRARY_PRODUCT = 4_096, 8  # the sizes from which XLA calls a library

_ENLARGING = frozenset(["broadcast_in_dim", "concatenate", "constant", "gather", "iota", "pad"])
_PLAIN = """abs add and bitcast_convert case ceil clamp compare convert cosine count_leading_zeros
    divide dynamic_slice dynamic_update_slice exponential exponential_minus_one floor func is_finite
    log log_plus_one maximum minimum multiply negate not optimization_barrier or power remainder
    reshape return reverse round_nearest_afz round_nearest_even rsqrt select shift_left
    shift_right_arithmetic shift_right_logical sign sine slice sqrt subtract tanh transpose while
    xor"""
_ANY_SIZE = frozenset(_PLAIN.split())


def _size(value: Any) -> float:
    is_array = isinstance(value.type, ir.RankedTensorType)
    return math.prod(value.type.shape) if is_array else math.inf


def _is_supported(operation: Any, kind: str, largest: float) -> bool:
    """Whether the code generator takes one operation, at its size."""
    if kind in _ANY_SIZE:
        return True
    if kind in _ENLARGING:
        return _size(operation.results[0]) <= largest
    if kind in ("reduce", "reduce_window"):
        is_sum_or_extreme = len(operation.regions[0].blocks[0].operations) <= 2
        counts = str(operation.results[0].type.element_type) in ("i1", "i32", "i64")
        return counts or not is_sum_or_extreme or _size(operation.operands[0]) < _LIBRARY_REDUCTION
    if kind == "dot_general":
        shapes = [x.type.shape for x in operation.operands]
        tiny = all(len(shape) == 2 and max(shape) < _LIBRARY_PRODUCT for shape in shapes)
        # A matrix times a vector goes to a library only as a long sum, whatever its area.
        length = lambda shape: max(shape) if len(shape) == 2 else math.prod(shape)
        is_short = max(map(length, shapes)) < _LIBRARY_REDUCTION
        return tiny or (is_short and min(map(len, shapes)) <= 1)
    return False


def _fits(name: str, functions: Any, largest: float, seen: set[str]) -> bool:
    """Whether a function of the module, with all that it calls, can be one kernel."""
    function, fits = functions[name], True
    seen.add(name)

    def visit(operation: Any) -> Any:
        nonlocal fits
        if (kind := operation.name.partition(".")[2]) != "call":
            fits = _is_supported(operation, kind, largest)
        elif (callee := operation.attributes["callee"].value) not in seen:
            fits = _fits(callee, functions, largest, seen)
        return ir.WalkResult.ADVANCE if fits else ir.WalkResult.INTERRUPT

    function.operation.walk(visit)
    return fits


def _define(module: Any, inputs: Any, body: Callable[[Any], list[Any]]) -> Any:
    """A new function of the module."""
    with ir.InsertionPoint(module.module.body):
        function = func.FuncOp("one_kernel", ([x.type for x in inputs], []), visibility="private")
    with ir.InsertionPoint(function.add_entry_block()):
        func.ReturnOp(results := body(list(function.arguments)))
    signature = ir.FunctionType.get([x.type for x in inputs], [x.type for x in results])
    function.attributes["function_type"] = ir.TypeAttr.get(signature)
    module.symbol_table.insert(function)  # which makes its name unique
    return function


def _through_a_kernel(module: Any, callee: Any, arguments: list[Any]) -> list[Any]:
    """Call `callee` within a marked call.

    XLA aborts if a parameter of that call is unused, as its own simplifications can leave one. So,
    like XLA's own such calls, it has one tuple for a parameter, and it returns a part of that too.
    """

    def kernel(parameters: list[Any]) -> list[Any]:
        parts = [stablehlo.get_tuple_element(parameters[0], i) for i in range(len(arguments))]
        return [*func.CallOp(callee, parts).results, min(filter(_size, parts), key=_size)]

    packed = [stablehlo.tuple(arguments)]
    call = func.CallOp(_define(module, packed, kernel), packed)
    marks: dict[str, Any] = {key: ir.StringAttr.get(value) for key, value in _MARKS.items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(marks)
    return list(call.results)[:-1]


def _lower_marker(context: Any, x: Any, *, largest: float) -> list[Any]:
    """Send the call that gives `x` through a kernel, if it fits and has not been looked at."""
    call, module = getattr(x.owner, "operation", None), context.module_context
    if call is None or call.name != "func.call" or "jaxest.seen" in call.attributes:
        return [x]
    call.attributes["jaxest.seen"], name = ir.UnitAttr.get(), call.attributes["callee"].value
    size = max(map(_size, call.operands), default=0)
    if 0 < size < largest and _fits(name, module.symbol_table, largest, set()):
        body = functools.partial(_through_a_kernel, module, module.symbol_table[name])
        name = _define(module, call.operands, body).name.value
        call.attributes["callee"] = ir.FlatSymbolRefAttr.get(name)
    return [x]


_marker = Primitive("one_kernel")  # the identity
_marker.def_impl(lambda x, **_: x)
_marker.def_abstract_eval(lambda x, **_: x)
batching.defvectorized(_marker)
ad.deflinear(_marker, lambda cotangent, **_: [cotangent])
mlir.register_lowering(_marker, lambda _, x, largest: [x], cacheable=False)
mlir.register_lowering(_marker, _lower_marker, platform="cpu", cacheable=False)


def _is_available() -> bool:
    # Later versions generate such a kernel from the same parts, and gain nothing. Flags could send
    # more operations to libraries, and several devices would exchange arrays within the call.
    libraries = re.search("ynn|xnn|onednn|acl", os.environ.get("XLA_FLAGS", ""))
    return not libraries and jax.device_count() == 1 and jax.__version_info__ < (0, 11)


def one_kernel(function: Callable[..., Any], *, sequential: bool = False) -> Callable[..., Any]:
    """`function` under jit, as a part of a larger program that is one kernel if it can be.

    A `sequential` function gains nothing from threads, so its arrays may have any size.
    """
    jitted, largest = eqx.filter_jit(function), math.inf if sequential else _LARGEST_ARRAY
    marked = lambda x: _marker.bind(x, largest=largest) if isinstance(x, jax.core.Tracer) else x

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        results = jitted(*arguments)
        return jax.tree.map(marked, results) if _is_available() else results

    return call
