"""YAML read into plain data that remembers its lines."""

import os
import re
from dataclasses import dataclass
from typing import Any

import yaml

from gateway.text import printable

Place = tuple[str | int, ...]

MAX_DEPTH = 40
_TAG = "tag:yaml.org,2002:"


@dataclass(frozen=True)
class Problem:
    where: str
    message: str

    def __str__(self) -> str:
        return f"{self.where}: {self.message}"


class ConfigError(Exception):
    def __init__(self, problems: list[Problem]) -> None:
        super().__init__("\n".join(map(str, problems)))
        self.problems = problems


class Document:
    """Scalars stay text, exactly as typed: YAML's own guesses would turn the client id 0123 into 83."""

    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self.problems: list[Problem] = []
        self._lines: dict[Place, int] = {(): 1}
        self._labels: dict[Place, str] = {}
        limit = os.environ.get("APIO_GATEWAY_MAX_YAML_VALUES", "")
        self._max_values = self._budget = int(limit) if limit.isdecimal() else 50_000
        root = self._compose(text)
        self.data: Any = None if root is None else self._build(root, ())

    def _fatal(self, line: int, message: str) -> ConfigError:
        return ConfigError([Problem(f"{self.name}:{line}", message)])

    def _compose(self, text: str) -> yaml.Node | None:
        try:
            node: yaml.Node | None = yaml.compose(text, yaml.SafeLoader)
        except yaml.MarkedYAMLError as error:
            # PyYAML quotes the offending text, which may be a secret.
            cause = re.sub(r" '[^'<]{2,}'", "", error.problem or "syntax error").replace("'\\t'", "a tab")
            if "\\t" in (error.problem or ""):
                cause = "found a tab"
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            if "\xa0" in "".join(text.split("\n")[max(line - 2, 0) : line]):
                cause += "; there is a no-break space on this line or the one before"
            advice = "Indent with spaces, and quote a value that holds ': ' or begins with a symbol."
            raise self._fatal(line, f"not valid YAML: {cause}. {advice}") from None
        except yaml.reader.ReaderError as error:
            line = text.count("\n", 0, error.position) + 1
            raise self._fatal(line, "holds a control character. Remove it.") from None
        except RecursionError:
            raise self._fatal(1, f"is nested deeper than {MAX_DEPTH} levels.") from None
        return node

    def _build(self, node: yaml.Node, place: Place) -> Any:
        line = node.start_mark.line + 1
        self._lines.setdefault(_folded(place), line)
        self._budget -= 1
        if self._budget < 0:
            raise self._fatal(
                line,
                f"expands to more than {self._max_values} values. Use fewer aliases, "
                "or raise APIO_GATEWAY_MAX_YAML_VALUES.",
            )
        if len(place) > MAX_DEPTH:
            raise self._fatal(line, f"is nested deeper than {MAX_DEPTH} levels, or an alias holds itself.")
        if not node.tag.startswith(_TAG):
            self.problems.append(self.problem(place, "YAML reads a leading ! as a tag. Quote the value."))
        if isinstance(node, yaml.SequenceNode):
            return [self._build(item, (*place, index)) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, place)
        return None if node.tag == _TAG + "null" else node.value

    def _mapping(self, node: yaml.MappingNode, place: Place, merges: int = 0) -> dict[str, Any]:
        data: dict[str, Any] = {}
        lines: dict[str, int] = {}
        merged: list[yaml.Node] = []
        for key, value in node.value:
            line = key.start_mark.line + 1
            if key.tag == _TAG + "merge":
                merged += value.value if isinstance(value, yaml.SequenceNode) else [value]
            elif not isinstance(key, yaml.ScalarNode):
                raise self._fatal(line, "a key must be plain text. Quote a value that begins with {.")
            elif (folded := key.value.lower()) in lines:
                self.problems.append(
                    Problem(
                        f"{self.name}:{line}: {self._key((*place, key.value))}",
                        f"duplicate key, first given on line {lines[folded]}. Keep one of them.",
                    )
                )
            else:
                lines[folded] = line
                self._lines.setdefault(_folded((*place, folded)), line)
                data[key.value] = item = self._build(value, (*place, key.value))
                if folded == "name" and isinstance(item, str) and place and isinstance(place[-1], int):
                    self._labels.setdefault(_folded(place), item)
        for source in merged:
            self._budget -= 1
            if not isinstance(source, yaml.MappingNode) or merges > MAX_DEPTH or self._budget < 0:
                raise self._fatal(node.start_mark.line + 1, "<< needs an alias of another, smaller map.")
            data = self._mapping(source, place, merges + 1) | data
        return data

    def _key(self, place: Place) -> str:
        key = ""
        for depth, step in enumerate(place, 1):
            if isinstance(step, int):
                key += f"[{self._labels.get(_folded(place[:depth]), step)}]"
            else:
                key += f".{step}"
        return printable(key.removeprefix("."), 200)

    def problem(self, place: Place, message: str) -> Problem:
        """A problem at `place`, on its line or, for a key that is missing, on its parent's."""
        known = _folded(place)
        while known not in self._lines:
            known = known[:-1]
        where = f"{self.name}:{self._lines[known]}"
        return Problem(f"{where}: {self._key(place)}" if place else where, message)


def _folded(place: Place) -> Place:
    return tuple(step.lower() if isinstance(step, str) else step for step in place)
