"""Liberty's Boolean functions, as in `function` and `when`, on words of 64 independent bits."""

import operator
import re
from collections import deque
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from fxdsp.hardware.synth.liberty.syntax import LibertyError

Function = Callable[[Mapping[str, Any]], Any]
"""From each pin's words to the result's."""
HIGH = ~np.uint64(0)

_CONSTANTS = {"0": np.uint64(0), "1": HIGH}
_TOKEN = re.compile(r"[\w\[\].]+|\S")
_LOOSEST_FIRST = (("+|", operator.or_), ("*&", operator.and_), ("^", operator.xor))


def function_of(text: str, pins: set[str]) -> Function:
    """NOT is a leading ! or a trailing ', and binds tightest. Then come ^, AND (also a space) and OR."""
    return _Parser(text, pins).whole()


class _Parser:
    def __init__(self, text: str, pins: set[str]) -> None:
        self._text = text
        self._pins = pins
        self._tokens = deque(_TOKEN.findall(text))

    def whole(self) -> Function:
        function = self._combination(0)
        if self._tokens:
            raise self._error("has a ) too many")
        return function

    def _combination(self, level: int) -> Function:
        if level == len(_LOOSEST_FIRST):
            return self._operand()
        signs, combine = _LOOSEST_FIRST[level]
        parts = [self._combination(level + 1)]
        while self._takes(signs) or (combine is operator.and_ and self._operand_follows()):
            parts.append(self._combination(level + 1))
        return lambda values: reduce(combine, (part(values) for part in parts))

    def _operand(self) -> Function:
        if self._takes("!"):
            return _inverse(self._operand())
        if self._takes("("):
            result = self._combination(0)
            if not self._takes(")"):
                raise self._error("lacks a )")
        else:
            result = self._name()
        while self._takes("'"):
            result = _inverse(result)
        return result

    def _name(self) -> Function:
        name = self._tokens.popleft() if self._tokens else ""
        if name in _CONSTANTS:
            return lambda _: _CONSTANTS[name]
        if name not in self._pins:
            raise self._error(f"has {name!r} where a pin should be")
        return operator.itemgetter(name)

    def _takes(self, signs: str) -> bool:
        found = bool(self._tokens) and self._tokens[0] in list(signs)
        if found:
            self._tokens.popleft()
        return found

    def _operand_follows(self) -> bool:
        return bool(self._tokens) and self._tokens[0] not in list("+|)")

    def _error(self, fault: str) -> LibertyError:
        return LibertyError(f"the function {self._text!r} {fault}")


def _inverse(function: Function) -> Function:
    return lambda values: ~function(values)
