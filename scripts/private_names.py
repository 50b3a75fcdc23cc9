"""Reports each use of a library's private name in a package: python scripts/private_names.py gateway

Such names change between patch releases. The standard library counts as a library.

ruff's SLF001 allows everything on `self`, where a subclass reaches its base's private names. So this imports the
modules that define subclasses, and looks at what their bases hold. It infers no other types: on any object but
`self`, a private attribute is allowed only if the enclosing class defines it, as in `self._key == other._key`.
"""

import ast
import importlib
import inspect
import sys
import textwrap
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import get_origin

#: Documented names of named tuples and enums, whose underscore only keeps them apart from the user's fields.
PUBLIC = {"_asdict", "_field_defaults", "_fields", "_make", "_replace", "_missing_", "_name_", "_value_"}
#: Documented too, and the only way out of a forked child that skips the parent's clean-up.
PUBLIC_IN_MODULES = {"os._exit"}
#: These take an attribute's or a module's name as a string.
BY_NAME = {"getattr", "setattr", "delattr", "hasattr", "attrgetter", "methodcaller", "import_module"}
BY_NAME |= {"__getattribute__", "__setattr__", "__delattr__", "__import__"}
FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)


def is_private(name: str) -> bool:
    is_special = name.startswith("__") and name.endswith("__")
    return name.startswith("_") and name != "_" and not is_special and name not in PUBLIC


def is_self(node: ast.AST) -> bool:
    return ast.unparse(node) in ("self", "cls", "super()", "type(self)", "self.__class__")


def definitions(class_node: ast.ClassDef) -> Iterator[tuple[str, ast.AST]]:
    """The methods, class attributes and instance attributes that a class's own source defines."""
    for statement in class_node.body:
        if isinstance(statement, (*FUNCTIONS, ast.ClassDef)):
            yield statement.name, statement
        else:
            for node in ast.walk(statement):
                if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                    yield node.id, node
    for node in ast.walk(class_node):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_self(node.value):
            yield node.attr, node


@cache
def names_of(class_: type) -> set[str]:
    try:
        class_node = ast.parse(textwrap.dedent(inspect.getsource(class_))).body[0]
    except (OSError, TypeError, SyntaxError):  # It is written in C, or generated.
        return set(vars(class_))
    defined = definitions(class_node) if isinstance(class_node, ast.ClassDef) else ()
    return {*vars(class_), *(name for name, _ in defined)}


def named_by_string(node: ast.AST) -> Iterator[str]:
    """The names in `getattr(x, "name")`, `vars(x)["name"]` and their like."""
    arguments: list[ast.expr] = []
    if isinstance(node, ast.Call):
        function = ast.unparse(node.func).rpartition(".")[2]
        if function in BY_NAME:
            arguments = node.args if function == "attrgetter" else node.args[:2]
        elif isinstance(node.func, ast.Attribute) and is_namespace(node.func.value):
            arguments = node.args[:1]
    elif isinstance(node, ast.Subscript) and is_namespace(node.value):
        arguments = [node.slice]
    for argument in arguments:
        if isinstance(argument, ast.JoinedStr) and argument.values:
            argument = argument.values[0]
        if isinstance(argument, ast.Constant) and isinstance(argument.value, str):
            yield from argument.value.split(".")


def is_namespace(node: ast.expr) -> bool:
    source = ast.unparse(node)
    return source.startswith("vars(") or source.endswith(".__dict__")


class ModuleCheck:
    def __init__(self, path: Path, package: Path) -> None:
        self._package = package.name
        self._module = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        self._tree = ast.parse(path.read_text())
        #: The names that the module's imports of libraries bind.
        self._from_libraries: set[str] = set()
        self._findings: set[tuple[int, str]] = set()

    def findings(self) -> list[tuple[int, str]]:
        for node in ast.walk(self._tree):
            if isinstance(node, (ast.Import, ast.ImportFrom)):
                self._check_import(node)
        self._check(self._tree, own_names=set())
        return sorted(self._findings)

    def _is_ours(self, module: str) -> bool:
        return module.partition(".")[0] == self._package

    def _check_import(self, node: ast.Import | ast.ImportFrom) -> None:
        if isinstance(node, ast.ImportFrom) and node.level:
            return
        for alias in node.names:
            name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
            if not self._is_ours(name):
                self._from_libraries.add(alias.asname or alias.name.partition(".")[0])
                if any(map(is_private, name.split("."))):
                    self._findings.add((node.lineno, f"{name} is a private import"))

    def _check(self, node: ast.AST, own_names: set[str]) -> None:
        if isinstance(node, ast.ClassDef):
            own_names = self._check_class(node)
        elif isinstance(node, ast.Attribute) and is_private(node.attr):
            source = ast.unparse(node)
            is_own = node.attr in own_names and source.partition(".")[0] not in self._from_libraries
            if not is_own and source not in PUBLIC_IN_MODULES:
                self._findings.add((node.lineno, f"{source} is private, and not this class's own"))
        elif isinstance(node, ast.keyword) and is_private(node.arg or ""):
            self._findings.add((node.lineno, f"{node.arg} is a private argument"))
        for name in filter(is_private, named_by_string(node)):
            self._findings.add((node.lineno, f"{name} is a private name in a string"))
        for child in ast.iter_child_nodes(node):
            self._check(child, own_names)

    def _check_class(self, node: ast.ClassDef) -> set[str]:
        """Returns the names that the class and its ancestors in the package define, and no library's base has."""
        ours, theirs = {name for name, _ in definitions(node)}, {}
        for ancestor in self._ancestors(node):
            if self._is_ours(ancestor.__module__):
                ours |= names_of(ancestor)
            else:
                theirs |= dict.fromkeys(names_of(ancestor), ancestor.__qualname__)
        for name, place in definitions(node):
            if is_private(name) and name in theirs and not isinstance(place, ast.Attribute):
                self._findings.add((place.lineno, f"{name} overrides a private name of {theirs[name]}"))
        return ours - set(theirs)

    def _ancestors(self, node: ast.ClassDef) -> Iterator[type]:
        for expression in node.bases:
            module = importlib.import_module(self._module.removesuffix(".__init__"))
            try:
                base = eval(ast.unparse(expression), vars(module))
            except NameError:
                message = f"the base {ast.unparse(expression)} cannot be checked. Name it at the module's top"
                self._findings.add((node.lineno, message))
            else:
                yield from getattr(get_origin(base) or base, "__mro__", ())


def main(package: Path) -> int:
    sys.path.insert(0, str(package.resolve().parent))
    lines = [
        f"{path}:{line}: {message}"
        for path in sorted(package.rglob("*.py"))
        for line, message in ModuleCheck(path, package).findings()
    ]
    print("\n".join(lines) or "No private name of a library is used.")
    return 1 if lines else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
