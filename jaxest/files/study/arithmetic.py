"""Arithmetic on a study's parameters, such as "-1 / (R * C)". It is parsed, never executed."""

import ast
import math
import operator
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from ..text import suggest

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {name: getattr(math, name) for name in ("sqrt", "exp", "log", "sin", "cos")}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_ALLOWED = f"numbers, parameters, + - * / ^, brackets and {', '.join(_FUNCTIONS)}"


def evaluate(text: str, parameters: Mapping[str, float]) -> float:
    """The value of an expression."""
    known = {"pi": math.pi, "inf": math.inf}
    known |= {unicodedata.normalize("NFKC", name): number for name, number in parameters.items()}

    def value(node: ast.expr) -> float:
        match node:
            case ast.Constant(value=number) if type(number) in (int, float):
                return float(number)  # pyright: ignore[reportArgumentType]
            case ast.Name(id=name):
                if (name := name.removesuffix("_")) not in known:
                    raise NameError(f"there is no parameter {name!r}. {suggest(name, known)}")
                return known[name]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.Call(ast.Name(id=name), [argument], []) if name[:-1] in _FUNCTIONS:
                return _FUNCTIONS[name[:-1]](value(argument))
        raise SyntaxError

    try:
        if len(text) > 500 or "#" in text:
            raise SyntaxError
        # The underscore frees names such as lambda, which Python keeps for itself.
        source = _NAME.sub(r"\g<0>_", text.strip().replace("^", "**").replace("\u2212", "-"))
        return value(ast.parse(source, mode="eval").body)
    except (SyntaxError, RecursionError):
        raise ValueError(f"{text[:60]!r} is not arithmetic: use {_ALLOWED}.") from None
    except NameError as error:
        raise ValueError(f"in {text!r}, {error}") from None
    except (ArithmeticError, ValueError) as error:
        raise ValueError(f"{text!r} has no value: {error}.") from None
