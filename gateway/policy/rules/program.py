"""CEL compiled by cel-python, and run in a namespace of its own.

`CompiledRunner.evaluate` keeps its variables in a module's globals, which two threads would share, and
logs every claim when a name is missing. Running its compiled code here has neither fault.
"""

import operator
import threading
from types import SimpleNamespace
from typing import Any

import celpy
import celpy.evaluation

import gateway
from gateway.policy.rules.functions import BY_CEL_NAME, plain

# cel-python has one parser for the whole process.
_COMPILING = threading.Lock()
# Compiled code wraps each literal on each run. Our functions take plain values, which cost far less to make.
_LITERALS = SimpleNamespace(
    StringType=str, IntType=int, DoubleType=float, BoolType=bool, ListType=list, MapType=dict
)
_NAMESPACE = {
    "celpy": SimpleNamespace(celtypes=_LITERALS, evaluation=celpy.evaluation),
    "gateway": gateway,
    "operator": operator,
}


class _Activation:
    """The little of cel-python's Activation that compiled code uses."""

    def __init__(self, variables: dict[str, Any]) -> None:
        self.__dict__ = variables

    def nested_activation(self, vars: dict[str, Any]) -> "_Activation":
        return _Activation(self.__dict__ | vars)


class Program:
    def __init__(self, cel: str) -> None:
        with _COMPILING:
            environment = celpy.Environment(runner_class=celpy.CompiledRunner)
            runner = environment.program(environment.compile(cel), BY_CEL_NAME)
        assert isinstance(runner, celpy.CompiledRunner)
        self._code = runner.tp.executable_code

    def run(self, scope: dict[str, Any]) -> Any:
        """The value, or the exception that stood in its way."""
        namespace = _NAMESPACE | {"base_activation": _Activation({"scope": scope})}
        try:
            exec(self._code, namespace)
            return plain(namespace["CEL"])
        finally:
            namespace.clear()  # Its functions point back at it, which would leave it all to the collector.
