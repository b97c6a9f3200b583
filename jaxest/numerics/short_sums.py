"""Sums over short axes, and products of small matrices, as primitives of JAX.

XLA hands a plain sum to a library that is slow on short axes. A sum that is written as a - (-b)
stays in XLA's own loops, where it fuses with its terms. As primitives, the two are also quick to
trace, and a filter has some hundreds.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

ir = mlir.ir
_sum, _product = Primitive("short_sum"), Primitive("small_matmul")


def sum_axes(x: Any, axes: Sequence[int]) -> Any:
    """The sum over `axes`."""
    return _sum.bind(x, axes=tuple(sorted(i % x.ndim for i in axes)))


def small_matmul(a: Array, b: Array) -> Array:
    """a b, for (rows, inner, *batch) and (inner, columns, *batch). The batch axes broadcast."""
    if a.dtype != b.dtype:
        a, b = (x.astype(jnp.result_type(a, b)) for x in (a, b))
    return _product.bind(a, b)


def _lower_sum(x: Any, axes: Sequence[int], dtype: Any) -> Any:
    zero = mlir.ir_constant(np.zeros((), dtype))
    shape = [size for i, size in enumerate(x.type.shape) if i not in axes]
    result = ir.RankedTensorType.get(shape, x.type.element_type)
    total = stablehlo.ReduceOp([result], [x], [zero], list(axes))
    block = total.regions[0].blocks.append(zero.type, zero.type)  # pyright: ignore
    with ir.InsertionPoint(block):
        a, b = block.arguments
        stablehlo.return_([stablehlo.subtract(a, stablehlo.negate(b))])
    return total.result


def _sum_type(x: Any, *, axes: tuple[int, ...]) -> Any:
    kept = [i for i in range(x.ndim) if i not in axes]
    sharding = x.sharding.update(spec=[x.sharding.spec[i] for i in kept])
    return x.update(shape=tuple(x.shape[i] for i in kept), sharding=sharding)


def _sum_transposed(cotangent: Array, x: Any, *, axes: tuple[int, ...]) -> list[Array]:
    return jax.linear_transpose(lambda x: lax.reduce_sum(x, axes), x.aval)(cotangent)


def _sum_batched(arguments: Any, mapped: Any, *, axes: tuple[int, ...]) -> tuple[Array, int]:
    (x,), (axis,) = arguments, mapped
    return sum_axes(x, [i + (i >= axis) for i in axes]), axis - sum(i < axis for i in axes)


_sum.def_impl(lambda x, axes: jnp.sum(x, axes))
_sum.def_abstract_eval(_sum_type)
ad.deflinear2(_sum, _sum_transposed)
batching.primitive_batchers[_sum] = _sum_batched
mlir.register_lowering(_sum, lambda ctx, x, axes: [_lower_sum(x, axes, ctx.avals_in[0].dtype)])


def _terms(a: Array, b: Array) -> Array:
    """The terms of a product: (rows, inner, columns, *batch)."""
    return lax.mul(lax.expand_dims(a, (2,)), lax.expand_dims(b, (0,)))


def _product_type(a: Any, b: Any) -> Any:
    if a.ndim != b.ndim or a.shape[1] != b.shape[0]:
        raise TypeError(f"Stacks of the shapes {a.shape} and {b.shape} have no product.")
    batch = np.broadcast_shapes(a.shape[2:], b.shape[2:])
    return jax.core.ShapedArray((a.shape[0], b.shape[1], *batch), a.dtype)


def _lower_product(ctx: Any, a: Any, b: Any) -> list[Any]:
    (rows, *rest), inner = ctx.avals_out[0].shape, b.type.shape[0]
    terms = ir.RankedTensorType.get([rows, inner, *rest], a.type.element_type)
    batch = range(3, 2 + len(rest))
    a = stablehlo.broadcast_in_dim(terms, a, [0, 1, *batch])
    b = stablehlo.broadcast_in_dim(terms, b, [1, 2, *batch])
    return [_lower_sum(stablehlo.multiply(a, b), [1], ctx.avals_out[0].dtype)]


def _slope_in_factor(left: Array, right: Array, factor: Any) -> Array:
    """left right, summed over the batch axes along which the `factor` was broadcast."""
    slope, shape = small_matmul(left, right), factor.aval.shape
    axes = [i for i, size in enumerate(shape) if size != slope.shape[i]]
    return lax.expand_dims(sum_axes(slope, axes), axes) if axes else slope


def _product_batched(arguments: Any, mapped: Any) -> tuple[Array, int]:
    return sum_axes(jax.vmap(_terms, mapped)(*arguments), (2,)), 0


_product.def_impl(jax.jit(lambda a, b: jnp.sum(_terms(a, b), 1)))
_product.def_abstract_eval(_product_type)
ad.defbilinear(
    _product,
    lambda cotangent, a, b: _slope_in_factor(cotangent, b.swapaxes(0, 1), a),
    lambda cotangent, a, b: _slope_in_factor(a.swapaxes(0, 1), cotangent, b),
)
batching.primitive_batchers[_product] = _product_batched
mlir.register_lowering(_product, _lower_product)
