"""A compiled rule, its verdict, and the reasons for it."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from gateway.identity import Json
from gateway.policy.rules.functions import kind, plain
from gateway.policy.rules.program import Program
from gateway.policy.rules.syntax import Node, RuleError, parse
from gateway.policy.rules.translate import Translator


class Outcome(NamedTuple):
    value: Any
    error: str | None = None


class Expression:
    """A whole rule, or one part of it."""

    def __init__(self, text: str, tree: Node) -> None:
        self.text = text
        self.tree = tree
        translator = Translator(text)
        try:
            self._program = Program(translator.cel(tree))
        except (RecursionError, SyntaxError, MemoryError):
            raise RuleError("the rule is nested too deeply. Split it.", text, tree.start) from None
        self.names = frozenset(translator.names)
        self.reads = translator.reads

    def evaluate(self, scope: Json) -> Outcome:
        try:
            return Outcome(self._program.run(scope))
        except Exception as error:  # Whatever went wrong, the rule has no value and so fails closed.
            return Outcome(None, str(error.args[0]) if error.args else type(error).__name__)

    def test(self, scope: Json) -> Outcome:
        outcome = self.evaluate(scope)
        if outcome.error or isinstance(outcome.value, bool):
            return outcome
        return Outcome(None, f"the result is a {kind(outcome.value)}, not true or false")


class Rule(Expression):
    def __init__(self, text: str) -> None:
        super().__init__(text, parse(text))
        self._parts: dict[tuple[Node, int], Expression] = {(self.tree, self.tree.start): self}

    def fields_read(self, name: str) -> frozenset[str] | None:
        """The fields of a variable that the rule reads, or None if it may read any."""
        variable = Node("name", value=name)
        lookups = [node.args[1] for node in self.tree.walk() if node.op == "get" and node.args[0] == variable]
        keys = [key.value for key in lookups if key.op == "literal"]
        return frozenset(keys) if len(keys) == list(self.tree.walk()).count(variable) else None

    def part(self, node: Node) -> Expression:
        key = node, node.start
        if key not in self._parts:
            self._parts[key] = Expression(self.text, node)
        return self._parts[key]

    def explain(self, scope: Json) -> Json:
        """The rule's value, and each clause's along with what that clause saw."""
        clauses = []
        for node in _clauses(self.tree):
            clause = self.part(node)
            seen = {
                label: _brief(self.part(read).evaluate(scope).value) for label, read in clause.reads.items()
            }
            clauses.append({"clause": node.source(self.text), **clause.test(scope)._asdict(), "seen": seen})
        return {"rule": self.text, **self.test(scope)._asdict(), "clauses": clauses}


def _clauses(node: Node) -> Iterator[Node]:
    negated_group = node.op == "not" and node.args[0].op in ("and", "or")
    if node.op in ("and", "or") or negated_group:
        for arg in node.args:
            yield from _clauses(arg)
    else:
        yield node


def _brief(value: Any) -> Any:
    """A value as JSON, cut short: one explanation may show the same 500 groups many times."""
    if isinstance(value, list):
        return [_brief(item) for item in value[:20]] + (
            [f"… {len(value) - 20} more"] if len(value) > 20 else []
        )
    if isinstance(value, dict):
        return {str(key): _brief(item) for key, item in list(value.items())[:20]}
    if kind(value) in ("string", "timestamp", "duration"):
        return str(value)[:300]
    return plain(value)


@lru_cache(maxsize=4096)
def _compiled(text: str) -> Rule:
    return Rule(text)


def compile_rule(text: str, max_size: int | None = None) -> Rule:
    if max_size is not None and len(text) > max_size:
        raise ValueError(f"has {len(text)} characters, and limits.rule_size is {max_size}. Split it.")
    if not text.strip():
        raise ValueError("is empty. Write a rule, such as true.")
    # YAML spells its booleans in any case.
    return _compiled(text.lower() if text.lower() in ("true", "false") else text)
