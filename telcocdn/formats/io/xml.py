"""Safe parsing of untrusted XML, with a limit on elements and no entity expansion."""

from xml.etree.ElementTree import XML, Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from telcocdn.errors import InputError

MAX_ELEMENTS = 500_000


def parse_xml(source: str | bytes, *, forbid_dtd: bool = False) -> Element:
    data = source.encode() if isinstance(source, str) else source
    if data.count(b"<") - data.count(b"</") > MAX_ELEMENTS:
        raise InputError(f"has more elements than the limit of {MAX_ELEMENTS:,}")
    # Only a document type can declare entities, and only UTF-16 can hide one from this search.
    # Without one the parser in C is safe, and several times faster.
    may_declare = b"<!DOCTYPE" in data or b"\0" in data
    try:
        root: Element = fromstring(source, forbid_dtd=forbid_dtd) if may_declare else XML(source)
    except DefusedXmlException:
        raise InputError("declares a document type or XML entities, which are refused") from None
    except (ParseError, LookupError, ValueError) as error:
        raise InputError(f"not valid XML: {error}") from None
    return root


def local_name(element: Element) -> str:
    return element.tag.rpartition("}")[2]
