"""Splitting a program into what its constants alone decide, and the rest."""

from collections.abc import Callable, Hashable
from typing import Any

from .jaxprs import Jaxpr, JaxprEqn, JaxprLiteral, Var


def _variables(atoms: list[Any]) -> list[Var]:
    return [x for x in atoms if not isinstance(x, JaxprLiteral)]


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
    varying, early, late = set(program.invars[constants:]), [], []
    for eqn in program.eqns:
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
    outputs = list(map(argument, program.outvars))
    old, new = ([pair[i] for pair in hoisted.values()] for i in (0, 1))
    return (
        _program(program, program.invars[:constants], old, early),
        _program(program, [*new, *program.invars[constants:]], outputs, late),
    )
