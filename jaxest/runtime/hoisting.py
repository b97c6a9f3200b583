"""A user's function in a form that is the same whatever numbers it closes over.

As it is traced, its program depends on which of those numbers happen to be equal, and on whether
Python or JAX works out `flow / volume`. Here all such work is done first, and each use of a result
becomes a constant of its own. So a loop can bring the function again with other numbers.
"""

import copy
import dataclasses
import functools

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from .._compat.hoisting import hoist
from .._compat.jaxprs import Jaxpr, JaxprEqn, evaluate, operations_of, programs_in
from ..numerics.settings import with_own_settings
from .functions import Function, _Program
from .host import constant, to_numpy
from .identity import identity_of

_TESTS = {"lt", "le", "gt", "ge", "lt_to", "le_to", "sign"}


def _is_a_test(eqn: JaxprEqn) -> bool:
    """Two tests are known to be one switch only if they read the same constants."""
    return any(x.primitive.name in _TESTS for x in [eqn, *operations_of(*programs_in(eqn))])


@functools.lru_cache(64)
def _split(program: _Program, constants: int) -> tuple[Jaxpr, _Program]:
    early, late = hoist(program.jaxpr, constants, _is_a_test)
    return early, dataclasses.replace(program, identity=identity_of(late), jaxpr=late)


def _strongly_typed(x: Array | np.ndarray) -> Array | np.ndarray:
    return lax.convert_element_type(x, x.dtype) if getattr(x, "weak_type", False) else x


@with_own_settings
def with_hoisted_constants(function: Function) -> Function:
    """The same function, in that form."""
    given = [*function.constants, *constant(to_numpy(function.numbers))]
    early, program = _split(function.program, len(given))
    with jax.ensure_compile_time_eval():
        constants = tuple(map(_strongly_typed, evaluate(early, (), *given)))
        constants, numbers = jax.device_put((constants, np.zeros(0, function.numbers.dtype)))
    hoisted = copy.copy(function)
    vars(hoisted).update(constants=constants, numbers=numbers, program=program)
    return hoisted
