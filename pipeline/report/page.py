"""Sections as one HTML page that needs nothing else."""

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

from sinoflow.pipeline.report.section import Section

if TYPE_CHECKING:
    from jinja2 import Template

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{{ title }}</title><link rel="icon" href="data:,">
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1200px; margin: 2em auto; padding: 0 1em }
img { max-width: 100% }
table { border-collapse: collapse }
td, th { padding: .2em 1.2em .2em 0; text-align: left; border-bottom: 1px solid #ddd }
.warning { background: #fff3cd; border-left: 4px solid #d39e00; padding: .5em 1em }
</style></head><body>
<h1>{{ title }}</h1>
{% for warning in warnings %}<p class="warning">{{ warning }}</p>
{% endfor %}{% for section in sections %}<h2>
{%- if section.link %}<a href="{{ section.link | urlencode }}">{{ section.title }}</a>
{%- else %}{{ section.title }}{% endif %}</h2>
{% if section.text %}<p>{{ section.text }}</p>{% endif %}
{%- for warning in section.warnings %}<p class="warning">{{ warning }}</p>{% endfor %}
{% if section.png_base64 %}<img alt="{{ section.title }}"
 src="data:image/png;base64,{{ section.png_base64 }}">{% endif %}
{% if section.table %}<table>
<tr>{% for cell in section.table[0] %}<th>{{ cell }}</th>{% endfor %}</tr>
{% for row in section.table[1:] %}<tr>{% for cell in row %}<td>{{ cell }}</td>{% endfor %}</tr>
{% endfor %}</table>{% endif %}
{% endfor %}</body></html>
"""


def page(title: str, sections: Sequence[Section], warnings: Sequence[str] = ()) -> str:
    """Return the HTML of a page with the warnings first. All texts are escaped."""
    return str(_template().render(title=title, sections=sections, warnings=warnings))


@cache
def _template() -> "Template":
    from jinja2 import Template

    return Template(_PAGE, autoescape=True)
