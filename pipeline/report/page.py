"""Sections as one HTML page that needs nothing else."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from sinoflow.pipeline.report.section import Section

if TYPE_CHECKING:
    from jinja2 import Template


def page(
    title: str, sections: Sequence[Section], warnings: Sequence[str] = (), verdict: str = ""
) -> str:
    """Return the HTML of a page with its verdict and warnings first. All texts are escaped."""
    bokeh = _bokeh_scripts() if any(section.viewer for section in sections) else ""
    texts = {"title": title, "verdict": verdict, "warnings": warnings}
    return str(_template().render(sections=sections, bokeh=bokeh, **texts))


@cache
def _template() -> "Template":
    from jinja2 import Environment, FileSystemLoader

    loader = FileSystemLoader(Path(__file__).parent)
    return Environment(loader=loader, autoescape=True).get_template("page.html")


def _bokeh_scripts() -> str:
    from bokeh.resources import Resources

    return str(Resources("inline", components=["bokeh", "bokeh-api"], log_level="warn").render_js())
