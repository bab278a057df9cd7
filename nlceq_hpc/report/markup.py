"""Pieces of HTML. All text that goes in is escaped."""

import base64
import re
from collections.abc import Mapping
from html import escape
from pathlib import Path

REPORT_NAME = "report.html"
SIGNATURE = '<meta name="generator" content="nlceq-hpc'


def is_report(path: Path) -> bool:
    """Say whether a file is one of our pages, which can be made again and so may be replaced."""
    try:
        with path.open("rb") as file:
            return SIGNATURE.encode() in file.read(1024)
    except OSError:
        return False


def tag(name: str, text: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def facts(entries: Mapping[str, str]) -> str:
    cards = (f"<div>{tag('dt', name)}{tag('dd', value)}</div>" for name, value in entries.items())
    return f"<dl>{''.join(cards)}</dl>"


def figure(name: str, svg: bytes, caption: str) -> str:
    """As an image, the drawing can neither run anything nor clash with the page's names."""
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    image = f'<img alt="Figure: {escape(name)}" src="{source}">'
    return f'<figure id="figure-{escape(name)}">{image}{tag("figcaption", caption)}</figure>'


def missing(reason: str) -> str:
    return tag("p", f"Not shown: {reason.rstrip('.')}.", "missing")


def folded(title: str, code: str) -> str:
    return f"<details>{tag('summary', title)}{tag('pre', code)}</details>"


def anchor(title: str) -> str:
    return re.sub(r"\W+", "-", title.lower())
