"""XML from outside: no DTD, no entity, no network, and bounded in depth."""

import re

from lxml import etree

from gateway.text import decode, printable

Element = etree.Element

_DECLARATION = re.compile(r"<\?xml[^>]*\?>")
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""")


def parse(data: bytes | str, max_depth: int, charset: str | None = None) -> Element:
    if isinstance(data, bytes):
        declared = _DECLARED_ENCODING.match(data)
        encoding = charset or (declared[1].decode() if declared else "utf-8")
        # A file that was saved again often still declares UTF-16. Real UTF-16 is told by its bytes.
        data = decode(data, "utf-8" if encoding.lower().startswith("utf") else encoding)
    text = data.lstrip("\ufeff \t\r\n")
    if re.match(r"(?is)(<\?xml[^>]*>\s*)?<(!doctype\s+html|html)", text):
        raise ValueError("this is an HTML page, not the XML itself. It may be a login or an error page")
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise ValueError("the XML has a DTD or an entity, which is never processed")
    if declaration := _DECLARATION.match(text):
        text = text[declaration.end() :]
    parser = etree.XMLParser(resolve_entities=False, no_network=True, load_dtd=False, collect_ids=False)
    try:
        root = etree.fromstring(text.encode("utf-8", "replace"), parser)
    except etree.XMLSyntaxError as error:
        raise ValueError(f"this is not well-formed XML: {printable(error.msg, 200)}") from None
    if root.xpath(f"boolean({'/*' * (max_depth + 1)})"):
        raise ValueError(f"the XML is nested deeper than {max_depth} levels (limits.xml_depth)")
    return root


def text_of(element: Element | None) -> str | None:
    """All of an element's text. `.text` stops at a comment, which a signature does not cover."""
    return None if element is None else str(element.xpath("string()")).strip(" \t\r\n")
