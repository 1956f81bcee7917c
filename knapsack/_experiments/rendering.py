"""A report's parts, and how they are written as text and as one HTML page."""

import base64
import textwrap
from collections.abc import Sequence
from html import escape

import attrs


@attrs.frozen
class Heading:
    text: str


@attrs.frozen
class Table:
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1  # columns of words, before the numbers


@attrs.frozen
class Figure:
    name: str
    caption: str
    png: bytes


@attrs.frozen
class Code:
    """A line to be copied, so it is never wrapped."""

    text: str


Block = Code | Heading | Table | Figure | str

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 72em; margin: 2em auto; padding: 0 1em }
p, figcaption { max-width: 48em } h2 { margin-top: 2em } .wide { overflow-x: auto }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .2em .7em; text-align: right; white-space: nowrap }
th { border-bottom: 2px solid #888 } tr:nth-child(even) { background: #f3f3f3 }
.label { text-align: left } figure { margin: 1.5em 0 } img { max-width: 100% }
figcaption { font-size: 14px; color: #555 }
"""


def _text_table(table: Table) -> str:
    lines = [table.headings, *table.rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if at < table.labels else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )


def as_text(blocks: Sequence[Block]) -> str:
    parts = []
    for block in blocks:
        match block:
            case Heading(text):
                parts.append(f"{text}\n{'=' * len(text)}")
            case Code(text):
                parts.append(f"    {text}")
            case Table():
                parts.append(_text_table(block))
            case str():
                parts.append(textwrap.fill(block, 100))
    return "\n\n".join(parts) + "\n"


def _html_row(cells: Sequence[str], tag: str, labels: int) -> str:
    opening = [f'<{tag} class="label">'] * labels + [f"<{tag}>"] * (len(cells) - labels)
    inner = (f"{start}{escape(cell)}</{tag}>" for start, cell in zip(opening, cells, strict=True))
    return f"<tr>{''.join(inner)}</tr>"


def _html(block: Block) -> str:
    match block:
        case Heading(text):
            return f"<h2>{escape(text)}</h2>"
        case Code(text):
            return f'<pre class="wide">{escape(text)}</pre>'
        case Table(headings, rows, labels):
            lines = [_html_row(headings, "th", labels), *(_html_row(r, "td", labels) for r in rows)]
            return f'<div class="wide"><table>{"".join(lines)}</table></div>'
        case Figure(_, caption, png):
            source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
            image = f'<img alt="{escape(caption)}" src="{source}">'
            return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"
        case _:
            return f"<p>{escape(block)}</p>"


def as_html(title: str, blocks: Sequence[Block]) -> str:
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>"
    )
    return "\n".join([head, *map(_html, blocks), "</html>\n"])
