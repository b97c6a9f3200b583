"""Splitting a program into what its constants alone decide, and the rest."""

from collections.abc import Callable, Hashable
from typing import Any

from .jaxprs import Jaxpr, JaxprEqn, JaxprLiteral, Var, called_program, name_of, opened

# What these of `jax.numpy` do inside depends on whether they are given a float or an array.
_OPENED = ("_where", "clip")


def _variables(atoms: list[Any]) -> list[Var]:
    return [x for x in atoms if not isinstance(x, JaxprLiteral)]


def _keeps_its_type(eqn: JaxprEqn) -> bool:
    """Whether an operation only makes a Python float an array."""
    is_cast = name_of(eqn) == "convert_element_type"
    return is_cast and eqn.invars[0].aval.dtype == eqn.outvars[0].aval.dtype  # pyright: ignore


def _inlined(program: Jaxpr, arguments: list[Any], eqns: list[JaxprEqn]) -> list[Any]:
    """The outputs of a program, whose operations are added to `eqns` with those calls opened."""
    atoms = dict(zip(program.invars, arguments, strict=True))
    read = lambda x: x if isinstance(x, JaxprLiteral) else atoms[x]
    for eqn in program.eqns:
        inputs, called = list(map(read, eqn.invars)), called_program(eqn)
        if called is not None and name_of(eqn) in _OPENED and not opened(called).constvars:
            outputs = _inlined(opened(called), inputs, eqns)
        elif _keeps_its_type(eqn):
            outputs = inputs
        else:
            outputs = [Var(x.aval) for x in eqn.outvars]
            eqns.append(eqn.replace(invars=inputs, outvars=outputs))
        atoms.update(zip(eqn.outvars, outputs, strict=True))
    return list(map(read, program.outvars))


def _needed(eqns: list[JaxprEqn], wanted: Callable[[JaxprEqn], bool]) -> list[JaxprEqn]:
    """The operations that are `wanted`, and those that lead to them."""
    used, kept = set(), []
    for eqn in reversed(eqns):
        if wanted(eqn) or used.intersection(eqn.outvars):
            used.update(_variables(eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def _program(like: Jaxpr, inputs: list[Var], outputs: list[Any], eqns: list[JaxprEqn]) -> Jaxpr:
    results = set(_variables(outputs))
    eqns = _needed(eqns, lambda eqn: bool(eqn.effects or results.intersection(eqn.outvars)))
    effects = like.effects if any(eqn.effects for eqn in eqns) else frozenset()
    unnamed = like.debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr([], inputs, outputs, eqns, effects, unnamed)


def hoist(
    program: Jaxpr, constants: int, shares: Callable[[JaxprEqn], bool]
) -> tuple[Jaxpr, Jaxpr]:
    """Two programs for one whose first inputs are `constants`.

    The first maps those to new constants. The second takes the new ones in their place, and uses
    each once. Only the operations that lead to one which `shares` use one input for equal values.
    """
    recipes: dict[Var, Hashable] = {x: x for x in program.invars[:constants]}
    varying, eqns, early, late = set(program.invars[constants:]), [], [], []
    outputs = _inlined(program, program.invars, eqns)
    for eqn in eqns:
        inputs = _variables(eqn.invars)
        if eqn.effects or varying.intersection(inputs):
            varying.update(eqn.outvars)
            late.append(eqn)
            continue
        early.append(eqn)
        if not any(x in recipes for x in inputs):  # such as an index, which both may need
            late.append(eqn)
            continue
        how = [str(x.val) if isinstance(x, JaxprLiteral) else recipes.get(x, x) for x in eqn.invars]
        for i, x in enumerate(eqn.outvars):
            recipes[x] = eqn.primitive, str(eqn.params), i, *how
    sharing, hoisted = {id(eqn) for eqn in _needed(late, shares)}, {}

    def argument(atom: Any, is_shared: bool = False) -> Any:
        if isinstance(atom, JaxprLiteral) or atom not in recipes:
            return atom
        key = recipes[atom] if is_shared else object()
        return hoisted.setdefault(key, (atom, Var(atom.aval)))[1]

    late = [x.replace(invars=[argument(y, id(x) in sharing) for y in x.invars]) for x in late]
    outputs = list(map(argument, outputs))
    old, new = ([pair[i] for pair in hoisted.values()] for i in (0, 1))
    return (
        _program(program, program.invars[:constants], old, early),
        _program(program, [*new, *program.invars[constants:]], outputs, late),
    )
