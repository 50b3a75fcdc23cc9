"""Rules: parsed (`syntax`), written as CEL (`translate`) and run by cel-python (`program`)."""

from gateway.policy.rules.rule import Outcome, Rule, compile_rule
from gateway.policy.rules.syntax import RuleError

__all__ = ["Outcome", "Rule", "RuleError", "compile_rule"]
