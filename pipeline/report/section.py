"""One part of a report: a heading with a paragraph, a picture or a table."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Section:
    """All text is plain, and is escaped when the page is written."""

    title: str
    text: str = ""
    png_base64: str = ""
    table: Sequence[Sequence[str]] = ()  # the first row is the header


def png_base64(figure: Any) -> str:
    """A matplotlib Figure, ready for a Section."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return base64.b64encode(buffer.getvalue()).decode()
