"""A rule's text as a tree."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import lark

MAX_DEPTH = 40
_CONSTANTS = {"true": True, "false": False, "nil": None, "null": None}
_KEYWORDS = {"and", "or", "not", "in", "matches", "contains", "startsWith", "endsWith", "let"}
_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|[0-3][0-7]{2}|.)", re.S)
_ESCAPES = dict(zip("abfnrtv\\'\"`?", "\a\b\f\n\r\t\v\\'\"`?", strict=True))
ORDERINGS = ("<", "<=", ">", ">=")


class RuleError(ValueError):
    """Says what is wrong, and points at the place."""

    def __init__(self, message: str, text: str, position: int) -> None:
        self.column = position - text.rfind("\n", 0, position)
        line = text[position - self.column + 1 :].split("\n")[0]
        skipped = max(self.column - 60, 0)
        excerpt = "".join(char if char.isprintable() else " " for char in line[skipped : skipped + 100])
        super().__init__(
            f"column {self.column}: {message}\n    {excerpt}\n    {'^':>{self.column - skipped}}"
        )


@dataclass(frozen=True)
class Node:
    """`op` is an operator, or one of: literal, name, get, get?, call, method, list, map.

    Two nodes are equal when they mean the same, wherever they stand.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: Any = field(default=None, compare=False)
    start: int = field(default=0, compare=False)
    end: int = field(default=0, compare=False)
    grouped: bool = field(default=False, compare=False)
    # Compared in place of `value`, since Python holds that True == 1.
    key: str = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "key", repr(self.value))

    def walk(self) -> Iterator["Node"]:
        yield self
        for arg in self.args:
            yield from arg.walk()

    @property
    def is_nil(self) -> bool:
        return self.op == "literal" and self.value is None

    def source(self, text: str) -> str:
        return text[self.start : self.end]


@cache
def _parser() -> lark.Lark:
    return lark.Lark.open_from_package(__name__, "grammar.lark", parser="lalr", propagate_positions=True)


def parse(text: str) -> Node:
    try:
        tree = _parser().parse(text)
    except lark.UnexpectedInput as error:
        raise _syntax_error(text, error) from None
    return _Builder(text).build(tree, 0)


def _syntax_error(text: str, error: lark.UnexpectedInput) -> RuleError:
    if isinstance(error, lark.UnexpectedToken) and error.token.type == "$END":
        return RuleError(
            "the rule ends too early. Complete it, or close its brackets.", text, len(text.rstrip())
        )
    position = error.pos_in_stream or 0
    found = str(error.token) if isinstance(error, lark.UnexpectedToken) else text[position]
    hints = {
        "=": "Compare with ==.",
        "&": "Write && or and.",
        "|": "Write || or or; pipes are not supported.",
    }
    hints |= dict.fromkeys("'\"`", "This string is never closed.") | dict.fromkeys(
        "\u2018\u2019“”", "Use ' or \"."
    )
    hint = "Operators are lower case." if found.lower() in _KEYWORDS - {found} else hints.get(found, "")
    return RuleError(f"unexpected {found[:30]!r}. {hint}".strip(), text, position)


class _Builder:
    def __init__(self, text: str) -> None:
        self.text = text

    def build(self, tree: Any, depth: int) -> Node:
        start, end = tree.meta.start_pos, tree.meta.end_pos
        if depth > MAX_DEPTH:
            raise RuleError(f"the rule is nested deeper than {MAX_DEPTH} levels. Split it.", self.text, start)
        words: list[str] = []
        args: list[Node] = []
        for child in tree.children:
            if isinstance(child, lark.Token):
                words.append(str(child))
            elif child.data in ("comparison", "plus", "times"):
                words += map(str, child.children)
            elif child.data in ("arguments", "pair"):
                args += [self.build(item, depth + 1) for item in child.children]
            else:
                args.append(self.build(child, depth + 1))

        def node(op: str, *operands: Node, value: Any = None) -> Node:
            return Node(op, operands, value, start, end)

        match tree.data:
            case "group":
                return replace(args[0], grouped=True)
            case "number":
                return node("literal", value=self._number(words[0], start))
            case "string":
                return node("literal", value=self._string(words[0], start))
            case "name" if words[0] in _CONSTANTS:
                return node("literal", value=_CONSTANTS[words[0]])
            case "name" if words[0] in _KEYWORDS:
                raise RuleError(f"expected a value, but found the keyword {words[0]}.", self.text, start)
            case "name" | "call" | "method":
                return node(str(tree.data), *args, value=words[0])
            case "element":
                return node("name", value="#")
            case "element_member":
                return node("get", node("name", value="#"), node("literal", value=words[0]))
            case "member" | "maybe_member":
                return node("get" if len(words) == 1 else "get?", args[0], node("literal", value=words[-1]))
            case "minus" if args[0].op == "literal" and type(args[0].value) in (int, float):
                return node("literal", value=-args[0].value)
            case "binary" if words[0] == "not":
                return node("not", node(words[1], *args))
            case "binary" if words[0] in ORDERINGS and args[0].op in ORDERINGS and not args[0].grouped:
                return node(
                    "and",
                    args[0],
                    Node(words[0], (args[0].args[1], args[1]), None, args[0].args[1].start, end),
                )
            case "binary":
                return node(words[0], *args)
        ops = {"any_of": "or", "all_of": "and", "negate": "not", "minus": "negative", "default": "??"}
        ops |= {"choice": "?:", "index": "get", "maybe_index": "get?", "items": "list", "pairs": "map"}
        return node(ops[tree.data], *args)

    def _number(self, word: str, position: int) -> int | float:
        word = word.lower().replace("_", "").removesuffix("u")
        number = int(word, 16) if word[:2] == "0x" else int(word[:30]) if word.isdigit() else float(word)
        if (isinstance(number, int) and (number >= 2**63 or len(word) > 30)) or math.isinf(number):
            raise RuleError("this number is too large. Put it in quotes if it is an id.", self.text, position)
        return number

    def _string(self, word: str, position: int) -> str:
        raw = word[0] in "rR`"
        word = word.lstrip("rR")
        fence = 3 if len(word) >= 6 and word[:3] in ('"""', "'''") else 1

        def unescape(match: re.Match[str]) -> str:
            code = match[1]
            if code in _ESCAPES:
                return _ESCAPES[code]
            if len(code) > 1 and (point := int(code, 8) if code.isdigit() else int(code[1:], 16)) <= 0x10FFFF:
                return chr(point)
            advice = f"unknown escape \\{code}. Double the backslash, or write the string as r'...'."
            raise RuleError(advice, self.text, position + fence + match.start())

        return word[fence:-fence] if raw else _ESCAPE.sub(unescape, word[fence:-fence])
