"""Users' text in a Mermaid diagram."""

import re


def escaped(text: str) -> str:
    """Write everything that Mermaid or HTML could act on as a character code."""
    coded = "".join(c if c.isalnum() or c in " .,=-+/()" else f"#{ord(c)};" for c in text)
    return re.sub(r"(?i)(?<=direction) ", "#32;", coded) or " "  # a keyword even inside quotes
