"""The operators and functions of translated rules.

They replace cel-python's own, which let some mismatches through (`'a' != 1` is true there). Each one
raises KeyError for what is missing and TypeError or ValueError for what does not fit: exactly those
classes, since cel-python looks errors up by class.
"""

import math
import operator
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any

import re2
from celpy import celtypes
from celpy.evaluation import CELEvalError, base_functions

_TRUE, _FALSE = celtypes.BoolType(True), celtypes.BoolType(False)
#: cel-python's own classes come only from its macros and its time functions.
_KINDS: dict[type, str] = {
    str: "string",
    **dict.fromkeys((bool, celtypes.BoolType), "bool"),
    **dict.fromkeys((int, float), "number"),
    **dict.fromkeys((list, celtypes.ListType), "list"),
    dict: "map",
    **dict.fromkeys((datetime, celtypes.TimestampType), "timestamp"),
    **dict.fromkeys((timedelta, celtypes.DurationType), "duration"),
    type(None): "null",
}


def kind(value: Any) -> str:
    if name := _KINDS.get(type(value)):
        return name
    if isinstance(value, CELEvalError):
        raise value.__cause__ or TypeError("the value cannot be worked out")
    raise TypeError("a value of an unknown type")


def plain(value: Any) -> Any:
    """The Python value for one of cel-python's. An error that came as a value is raised."""
    found = kind(value)
    return bool(value) if found == "bool" else list(value) if type(value) is celtypes.ListType else value


def _need(value: Any, *kinds: str) -> Any:
    if (found := kind(value)) not in kinds:
        raise TypeError(f"expected a {' or '.join(kinds)}, found a {found}")
    return plain(value)


def truth(value: Any) -> celtypes.BoolType:
    return _TRUE if _need(value, "bool") else _FALSE


def _decide(decisive: bool, left: Any, right: Any) -> bool:
    """As in CEL, one decisive side settles it, even when the other is an error."""
    if type(left) is bool and type(right) is bool:
        return decisive if decisive in (left, right) else not decisive
    for side in (left, right):
        if isinstance(side, bool | celtypes.BoolType) and bool(side) == decisive:
            return decisive
    truth(left), truth(right)
    return not decisive


def both(left: Any, right: Any) -> bool:
    return _decide(False, left, right)


def either(left: Any, right: Any) -> bool:
    return _decide(True, left, right)


def negate(value: Any) -> bool:
    return not truth(value)


def choose(condition: Any, then: Any, otherwise: Any) -> Any:
    return plain(then if truth(condition) else otherwise)


def equal(left: Any, right: Any) -> bool:
    if type(left) is str and type(right) is str:
        return left == right
    kinds = kind(left), kind(right)
    if kinds[0] != kinds[1]:
        if "null" in kinds:
            return False
        raise TypeError(f"cannot compare a {kinds[0]} with a {kinds[1]}")
    if kinds[0] == "list":
        return len(left) == len(right) and all(map(equal, left, right))
    if kinds[0] == "map":
        return left.keys() == right.keys() and all(equal(left[key], right[key]) for key in left)
    return bool(plain(left) == plain(right))


def unequal(left: Any, right: Any) -> bool:
    return not equal(left, right)


def compare(op: str, left: Any, right: Any) -> bool:
    first = _need(left, "number", "string", "timestamp", "duration")
    test = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}[op]
    return bool(test(first, _need(right, kind(left))))


def elements(value: Any) -> list[Any]:
    """A provider sends one group as a string, so a string is a list of one."""
    return [value] if kind(value) == "string" else list(_need(value, "list", "map"))


def is_in(item: Any, container: Any) -> bool:
    if container is None:
        return False
    mismatch = None
    for element in elements(container):
        try:
            if equal(item, element):
                return True
        except TypeError as error:
            mismatch = error
    if mismatch:
        raise mismatch
    return False


def maybe(container: Any, key: Any) -> Any:
    if type(container) is dict and type(key) is str:
        return container.get(key)
    if container is None:
        return None
    if kind(container) == "map":
        return dict.get(container, _need(key, "string", "number", "bool"))
    index = _need(key, "number")
    items = elements(container)
    return items[int(index)] if index == int(index) and -len(items) <= index < len(items) else None


def get(container: Any, key: Any, label: str) -> Any:
    """A claim that is null counts as missing."""
    if (value := maybe(container, key)) is None:
        raise KeyError(f"{label} is missing")
    return value


def absent(value: Any) -> bool:
    return kind(value) == "null"


def calculate(op: str, left: Any, right: Any) -> Any:
    kinds, left, right = {kind(left), kind(right)}, plain(left), plain(right)
    if op == "+" and kinds in ({"string"}, {"list"}):
        return left + right
    if kinds != {"number"} and not (op in "+-" and kinds <= {"timestamp", "duration"}):
        raise TypeError(f"cannot apply {op} to a {kind(left)} and a {kind(right)}")
    if op in "/%":
        if right == 0:
            raise ValueError("division by zero")
        # CEL would truncate 7 / 2 and the core would not. Numbers go by value here, so it is 3.5.
        if op == "/":
            return left / right
        return abs(left) % abs(right) * (-1 if left < 0 else 1)
    return {"+": operator.add, "-": operator.sub, "*": operator.mul}[op](left, right)


@lru_cache(maxsize=512)
def pattern(text: str) -> Any:
    """RE2, as both languages specify: its running time is linear in the input."""
    options = re2.Options()
    options.log_errors = False
    try:
        return re2.compile(text, options)
    except (re2.error, UnicodeError):
        raise ValueError("not a valid RE2 pattern") from None


def _convert(convert: Callable[[Any], Any], *kinds: str) -> Callable[[Any], Any]:
    def run(value: Any) -> Any:
        value = _need(value, *kinds)
        try:
            result = convert(value)
        except (ValueError, OverflowError, KeyError):
            raise ValueError(f"this {kind(value)} cannot be converted") from None
        if isinstance(result, float) and not math.isfinite(result):
            raise ValueError("not a finite number")
        return result

    return run


def _on_text(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: function(*(_need(arg, "string") for arg in args))


def _type(value: Any) -> str:
    return kind(value) if kind(value) != "number" else "double" if isinstance(value, float) else "int"


def _text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _join(items: Any, mark: Any = "") -> Any:
    return _need(mark, "string").join(_need(item, "string") for item in elements(items))


def _time_part(name: str) -> Callable[..., Any]:
    part: Callable[..., Any] = base_functions[name]
    return lambda moment, *zone: int(part(_need(moment, "timestamp", "duration"), *zone))


def _ascii_case(change: Callable[[str], str]) -> Callable[..., Any]:
    return _on_text(lambda text: "".join(change(char) if char.isascii() else char for char in text))


#: name -> (fewest arguments, most arguments, implementation). `a.f(b)` and `f(a, b)` are the same.
LIBRARY: dict[str, tuple[int, int, Callable[..., Any]]] = {
    **dict.fromkeys(("size", "len"), (1, 1, lambda value: len(_need(value, "string", "list", "map")))),
    **dict.fromkeys(("startsWith", "hasPrefix"), (2, 2, _on_text(str.startswith))),
    **dict.fromkeys(("endsWith", "hasSuffix"), (2, 2, _on_text(str.endswith))),
    **dict.fromkeys(("double", "float"), (1, 1, _convert(float, "number", "string"))),
    **dict.fromkeys(("int", "uint"), (1, 1, _convert(int, "number", "string"))),
    "contains": (2, 2, _on_text(operator.contains)),
    "matches": (2, 2, _on_text(lambda text, regex: pattern(regex).search(text) is not None)),
    "lower": (1, 1, _on_text(str.lower)),
    "upper": (1, 1, _on_text(str.upper)),
    "lowerAscii": (1, 1, _ascii_case(str.lower)),
    "upperAscii": (1, 1, _ascii_case(str.upper)),
    "trim": (1, 2, _on_text(str.strip)),
    "trimPrefix": (2, 2, _on_text(str.removeprefix)),
    "trimSuffix": (2, 2, _on_text(str.removesuffix)),
    "replace": (3, 3, _on_text(str.replace)),
    "indexOf": (2, 2, _on_text(str.find)),
    "split": (2, 2, _on_text(lambda text, mark: text.split(mark) if mark else list(text))),
    "join": (
        1,
        2,
        _join,
    ),
    "first": (1, 1, lambda items: get(elements(items), 0, "the first element")),
    "last": (1, 1, lambda items: get(elements(items), -1, "the last element")),
    "keys": (1, 1, lambda value: list(_need(value, "map"))),
    "values": (1, 1, lambda value: list(_need(value, "map").values())),
    "abs": (1, 1, lambda value: abs(_need(value, "number"))),
    "string": (1, 1, _convert(_text, "string", "number", "bool", "timestamp", "duration")),
    "bool": (
        1,
        1,
        _convert(lambda value: {"true": True, "false": False}[_text(value).lower()], "bool", "string"),
    ),
    "type": (1, 1, _type),
    "dyn": (1, 1, plain),
    "timestamp": (1, 1, _convert(celtypes.TimestampType, "string")),
    "duration": (1, 1, _convert(celtypes.DurationType, "string")),
    **{name: (1, 2, _time_part(name)) for name in base_functions if name.startswith("get")},
}


def call(name: str, *args: Any) -> Any:
    return LIBRARY[name][2](*args)


BY_CEL_NAME: dict[str, Callable[..., Any]] = {
    "_&&_": both,
    "_||_": either,
    "!_": negate,
    "_?_:_": choose,
    "_==_": equal,
    "_!=_": unequal,
    "_in_": is_in,
    **{f.__name__: f for f in (truth, compare, elements, maybe, get, absent, calculate, call)},
}
