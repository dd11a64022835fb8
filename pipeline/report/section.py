"""One part of a report: a heading with a paragraph, pictures, a viewer or a table."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CORRECTED = "What was corrected"  # the title of the section that follows a run's settings


@dataclass(frozen=True)
class Section:
    """All text is plain, and is escaped when the page is written."""

    title: str
    text: str = ""
    png_base64: str = ""
    table: Sequence[Sequence[str]] = ()  # the first row is the header
    warnings: Sequence[str] = ()
    link: str = ""  # a relative address, to which the title leads
    plots: Sequence[str] = ()  # small pictures in base64, which stand side by side where they fit
    code: str = ""  # for the reader to copy
    viewer: Mapping[str, Any] | None = None  # as `Viewer.section` makes it


def png_base64(figure: "Figure", dpi: int = 90) -> str:
    """Draw a figure for a Section."""
    return base64.b64encode(png_of(figure, dpi)).decode()


def png_of(figure: "Figure", dpi: int = 90) -> bytes:
    """Draw a figure. Its titles, labels and legends are shown as they are written."""
    _keep_text_plain(figure)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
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
