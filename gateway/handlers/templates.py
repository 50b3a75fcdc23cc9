"""The operator's templates, in Jinja's sandbox."""

from functools import lru_cache

import jinja2
from jinja2.sandbox import ImmutableSandboxedEnvironment

from gateway.identity import Json


@lru_cache(maxsize=256)
def compile_template(text: str, escape_xml: bool = False) -> jinja2.Template:
    environment = ImmutableSandboxedEnvironment(undefined=jinja2.StrictUndefined, autoescape=escape_xml)
    environment.globals.clear()
    try:
        return environment.from_string(text)
    except jinja2.TemplateSyntaxError as error:
        raise ValueError(f"line {error.lineno} of the template is not valid: {error.message}") from None


def render(template: jinja2.Template, values: Json) -> str:
    try:
        return template.render(values)
    except (jinja2.TemplateError, TypeError, ArithmeticError) as error:
        raise ValueError(f"the template failed: {error}") from None
