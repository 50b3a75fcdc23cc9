"""A rule's tree written as CEL.

Every variable is read through `get(scope, name)`, so a claim may have any name, and one that is missing
can never resolve to a function or a type of the same name.
"""

from typing import Any

from gateway.policy.rules.functions import LIBRARY, pattern
from gateway.policy.rules.syntax import ORDERINGS, Node, RuleError
from gateway.settings.types import suggestion

_MACROS = {"all", "exists", "exists_one", "filter", "map"}
_CORE_MACROS = {"all": "all", "any": "exists", "none": "exists", "one": "exists_one"}
_CORE_MACROS |= {"filter": "filter", "map": "map", "count": "filter"}
_TYPE_NAMES = {"string", "int", "double", "bool", "list", "map"}


def literal(value: Any) -> str:
    if isinstance(value, str):
        safe = (c if c.isascii() and (c.isalnum() or c in " .@_-") else f"\\U{ord(c):08x}" for c in value)
        return f"'{''.join(safe)}'"
    return "null" if value is None else f"({value!r})".lower()


def may_be_nil(node: Node) -> bool:
    """Whether a `?.` to the left cuts this chain short."""
    return node.op == "get?" or (node.op == "get" and not node.args[0].grouped and may_be_nil(node.args[0]))


class Translator:
    def __init__(self, text: str) -> None:
        self.text = text
        #: The variables and their members that the rule reads, as they are written in it.
        self.reads: dict[str, Node] = {}
        self.names: set[str] = set()
        self._bound: list[str] = []

    def cel(self, node: Node) -> str:
        op, args = node.op, node.args
        if op == "literal":
            return literal(node.value)
        if op in ("name", "get", "get?"):
            return self._lookup(node, may_be_nil(node))
        if op in ("call", "method"):
            return self._call(node)
        if op in ("==", "!=") and (args[0].is_nil or args[1].is_nil):
            test = f"absent({self._optional(args[1] if args[0].is_nil else args[0])})"
            return test if op == "==" else f"(!{test})"
        if (
            op in ("==", "!=")
            and args[0].value == "type"
            and args[1].op == "name"
            and args[1].value in _TYPE_NAMES
        ):
            return f"({self.cel(args[0])} {op} {literal(args[1].value)})"
        if op == "??":
            # A list, so that the left side is written once: a chain of ?? would double it at each step.
            return f"[{self._optional(args[0])}].map(v, absent(v) ? {self.cel(args[1])} : v)[0]"
        if op in LIBRARY and op != "map":
            return self._function(node, op)
        if op == "map":
            keys = [
                literal(key.value) if key.op == "name" and not key.grouped else self.cel(key)
                for key in args[::2]
            ]
            return (
                "{"
                + ", ".join(f"{key}: {self.cel(value)}" for key, value in zip(keys, args[1::2], strict=True))
                + "}"
            )
        parts = [self.cel(arg) for arg in args]
        match op:
            case "and" | "or":
                return _balanced("&&" if op == "and" else "||", parts)
            case "not":
                return f"(!{parts[0]})"
            case "==" | "!=" | "in":
                return f"({parts[0]} {op} {parts[1]})"
            case "?:":
                return f"({parts[0]} ? {parts[1]} : {parts[2]})"
            case "list":
                return f"[{', '.join(parts)}]"
            case "negative":
                return f"calculate('-', 0, {parts[0]})"
        return f"{'compare' if op in ORDERINGS else 'calculate'}({literal(op)}, {parts[0]}, {parts[1]})"

    def _optional(self, node: Node) -> str:
        """`node`, giving null where something is missing. A type mismatch is still an error."""
        if node.op == "??":
            return (
                f"[{self._optional(node.args[0])}].map(v, absent(v) ? {self._optional(node.args[1])} : v)[0]"
            )
        return self._lookup(node, True)

    def _lookup(self, node: Node, optional: bool, outermost: bool = True) -> str:
        if node.op == "name":
            if node.value in self._bound:
                return f"e{len(self._bound) - self._bound[::-1].index(node.value)}"
            if node.value == "#":
                raise RuleError(
                    "# means something only inside any(), all() and the like.", self.text, node.start
                )
            self.names.add(node.value)
            container, key = "scope", literal(node.value)
        elif node.op in ("get", "get?"):
            container, key = self._lookup(node.args[0], optional, False), self.cel(node.args[1])
        else:
            return self.cel(node)
        label = node.source(self.text)
        if outermost and not any(part.op == "name" and part.value in self._bound for part in node.walk()):
            self.reads[label] = node
        return f"maybe({container}, {key})" if optional else f"get({container}, {key}, {literal(label)})"

    def _call(self, node: Node) -> str:
        name, args = node.value, node.args
        if node.op == "call" and name == "has":
            if len(args) != 1 or args[0].op not in ("name", "get", "get?"):
                raise RuleError(
                    "has() takes one claim or field, as in has(claims.hd).", self.text, node.start
                )
            return f"(!absent({self._optional(args[0])}))"
        if node.op == "method" and name in _MACROS:
            if len(args) != 3 or args[1].op != "name":
                raise RuleError(f"write it as list.{name}(x, expression).", self.text, node.start)
            return self._loop(name, args[0], args[1].value, args[2])
        if node.op == "call" and name in _CORE_MACROS:
            if len(args) != 2:
                raise RuleError(f"write it as {name}(list, # == value).", self.text, node.start)
            loop = self._loop(_CORE_MACROS[name], args[0], "#", args[1])
            return {"none": f"(!{loop})", "count": f"call('size', {loop})"}.get(name, loop)
        return self._function(node, name)

    def _function(self, node: Node, name: str) -> str:
        if name not in LIBRARY:
            position = node.start if node.op == "call" else self.text.index(name, node.args[0].end)
            hint = suggestion(name, [*LIBRARY, *_MACROS, *_CORE_MACROS, "has"])
            raise RuleError(f"unknown function {name}. {hint}", self.text, position)
        fewest, most, _ = LIBRARY[name]
        if not fewest <= len(node.args) <= most:
            count = f"{fewest}" if fewest == most else f"{fewest} or {most}"
            raise RuleError(f"{name} takes {count} value(s), not {len(node.args)}.", self.text, node.start)
        if name == "matches" and node.args[1].op == "literal":
            try:
                pattern(str(node.args[1].value))
            except ValueError as error:
                raise RuleError(f"{error}.", self.text, node.args[1].start) from None
        return f"call({', '.join([literal(name), *map(self.cel, node.args)])})"

    def _loop(self, macro: str, items: Node, variable: str, body: Node) -> str:
        source = self.cel(items)
        self._bound.append(variable)
        name, step = f"e{len(self._bound)}", self.cel(body)
        self._bound.pop()
        return f"elements({source}).{macro}({name}, {step if macro == 'map' else f'truth({step})'})"


def _balanced(op: str, parts: list[str]) -> str:
    """A shallow tree, so that a long chain of clauses stays within Python's recursion limit."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return f"({_balanced(op, parts[:half])} {op} {_balanced(op, parts[half:])})"
