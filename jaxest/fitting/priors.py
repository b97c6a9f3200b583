"""Normal priors on the parameters, in the coordinates of the search."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.arguments import Numbers
from ..model.arrays import as_float
from ..model.checks import Checks
from ..model.named import Shapes
from ..runtime.compile import compiled
from .model import Packing

PriorsLike: TypeAlias = Mapping[str, tuple[Numbers, Numbers]]


class Priors(NamedTuple):
    """For each entry of the parameters. One without a prior has an infinite `sd`."""

    mean: Float[Array, " p"]
    sd: Float[Array, " p"]

    def terms(self, u: Array) -> tuple[Float[Array, ""], Float[Array, " p"], Float[Array, " p"]]:
        """At `u`: the logarithm of the density, its gradient, and the information of each entry."""
        is_given = jnp.isfinite(self.sd)
        sd = jnp.where(is_given, self.sd, 1.0)
        z = (u - self.mean) / sd
        each = -(z**2) / 2 - jnp.log(sd * np.sqrt(2 * np.pi))
        return jnp.sum(each * is_given), -z / sd * is_given, is_given / sd**2


@compiled
def _joined(pairs: list[tuple[Array, Array]], layout: Packing) -> Priors:
    def spread(side: int, shapes: Shapes) -> Array:
        each = zip(pairs, shapes, strict=True)
        return jnp.hstack([jnp.broadcast_to(x[side], shape).ravel() for x, (_, shape) in each])

    return Priors(spread(0, layout.shapes), spread(1, layout.shapes))


def as_priors(priors: PriorsLike | None, layout: Packing, checks: Checks) -> Priors | None:
    """The user's `priors`, converted and checked; None if there is none."""
    shapes, priors = dict(layout.shapes), {} if priors is None else priors
    if not isinstance(priors, Mapping) or not set(priors) <= set(shapes):
        raise ValueError(
            f"priors must be a dict of (mean, sd) by parameter, but is {priors!r:.80}. The "
            f"parameters are {list(shapes)}."
        )
    pairs = []
    for name, shape in shapes.items():
        pair, label = priors.get(name, (0.0, np.inf)), f"priors: the mean of {name}"
        is_pair = isinstance(pair, tuple | list) or getattr(pair, "ndim", 0) > 0
        if not is_pair or len(pair) != 2:
            raise ValueError(f"priors: that of {name} must be (mean, sd), but is {pair!r:.60}.")
        mean, sd = as_float(pair[0], label), as_float(pair[1], f"priors: the sd of {name}")
        if any(x.shape not in ((), shape) for x in (mean, sd)):
            raise ValueError(
                f"priors: the mean and the sd of {name} have shapes {mean.shape} and {sd.shape}, "
                f"but each must be a number or have the parameter's shape {shape}."
            )
        checks.finite(label, mean)
        checks.refuse(f"priors: the sd of {name} must be positive", lambda x: ~(x > 0), sd)
        pairs.append((mean, sd))
    return _joined(pairs, layout) if priors else None
