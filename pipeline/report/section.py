"""One part of a report: a heading with a paragraph, a picture or a table."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    """All text is plain, and is escaped when the page is written."""

    title: str
    text: str = ""
    png_base64: str = ""
    table: Sequence[Sequence[str]] = ()  # the first row is the header
    warnings: Sequence[str] = ()
    link: str = ""  # a relative address, to which the title leads


def png_base64(figure: "Figure") -> str:
    """Draw a figure for a Section."""
    return base64.b64encode(png_of(figure)).decode()


def png_of(figure: "Figure") -> bytes:
    """Draw a figure. Its titles, labels and legends are shown as they are written."""
    _keep_text_plain(figure)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return buffer.getvalue()


def _keep_text_plain(figure: "Figure") -> None:
    """Keep matplotlib from reading a `$` as a formula, but for its own numbers along the axes."""
    from matplotlib.axis import Axis
    from matplotlib.text import Text

    numbers = {
        text
        for axis in figure.findobj(Axis)
        for part in (*axis.get_major_ticks(), *axis.get_minor_ticks(), axis.get_offset_text())
        for text in part.findobj(Text)
    }
    for text in set(figure.findobj(Text)) - numbers:
        text.set(parse_math=False, usetex=False)
