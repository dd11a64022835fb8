"""The commented scan.toml that `sinoflow init` writes."""

import os
import textwrap
from collections.abc import Mapping
from pathlib import Path

import tomlkit

from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.layouts.found import Found

MARK = "FILL IN"
_COMMENTS = {
    "data.counts": "(view, row, channel)",
    "data.line_integrals": "(view, row, channel), after the logarithm",
    "data.axes": "as the file stores them",
    "data.flat": 'the air scan: files, a number, or "auto"',
    "data.flip_rows": "the files have the top row first",
    "data.flip_channels": "the files are seen from behind the detector",
    "patient.position": "as DICOM names it",
    "geometry.detector": "flat | curved",
    "geometry.channel_mm": "pitches at the detector",
    "geometry.channel_offset": 'in channels; "auto" estimates it',
    "geometry.row_offset": "in rows",
    "geometry.angle_step_deg": "signed",
    "geometry.axis_tilt_deg": "the beam rises by this toward +z",
    "geometry.vectors": "each view's pose",
    "geometry.z_mm": "the source's z at each view",
    "geometry.source_shift_mm": "along the channels, the central ray and z; repeats",
}
_DISTANCES = """\
# source_to_axis_mm =       # for fan and cone
# source_to_detector_mm =   # for fan and cone"""
_OPTIONAL = """\
# Optional. The default grid covers the field at the detector's resolution.
# [image]
# size = [256, 256, 64]
# voxel_mm = [1, 1, 1]

# [recon]
# method = "auto"
"""


def spec_text(found: Found, folder: Path) -> str:
    """Return the spec for a file in `folder`. What only the user knows is marked FILL IN."""
    lines = _comment(f"Written by `sinoflow init` from files in this layout: {found.layout}.")
    if found.unknown:
        lines += _comment(f"Complete each line marked {MARK}, and remove the # before it.")
    for note in found.notes:
        lines += ["#", *_comment(note)]
    lines += ["", "format = 1", f'modality = "{found.modality}"']
    tables = found.tables
    for name in dict.fromkeys([*tables, *(key.split(".")[0] for key in found.unknown)]):
        lines += ["", f"[{name}]"]
        for dotted, hint in found.unknown.items():
            if dotted.startswith(f"{name}."):
                lines.append(f"# {dotted.partition('.')[2]} =   # {MARK}: {hint}")
                lines += [_DISTANCES] * (dotted == "geometry.beam")
        lines += _entries(name, tables.get(name, {}), folder, found.facts)
    return "\n".join([*lines, "", _OPTIONAL])


def _comment(text: str) -> list[str]:
    return textwrap.wrap(_printable(text), 98, initial_indent="# ", subsequent_indent="# ")


def _printable(text: str) -> str:
    """Return a text for a comment. A file's name may hold line breaks, which would end one."""
    return "".join(char if char.isprintable() else " " for char in text)


def summary(found: Found) -> list[str]:
    """Return lines that say what kind of scan was found, and what was taken from where."""
    lines = [f"This is a {found.modality.upper()} scan in the layout: {found.layout}."]
    for key, fact in found.facts.items():
        value = fact.value
        if isinstance(value, str) and os.path.isabs(value):
            shown = value
        elif not fact.origin:
            continue
        elif isinstance(value, list) and (len(value) > 4 or isinstance(value[0], (dict, list))):
            shown = f"a list of {len(value)}"
        else:
            shown = _value(value, Path())
        lines.append(f"  {key} = {shown}" + (f", from {fact.origin}" if fact.origin else ""))
    return [_printable(line) for line in lines + [f"warning: {note}" for note in found.notes]]


def _entries(
    name: str, table: Mapping[str, object], folder: Path, facts: Mapping[str, Fact]
) -> list[str]:
    lines, subtables = [], []
    for key, value in table.items():
        origin = _printable(facts[f"{name}.{key}"].origin) if facts else ""
        if isinstance(value, list) and value and isinstance(value[0], dict):
            for item in value:
                subtables += ["", f"[[{name}.{key}]]" + f"  # from {origin}" * bool(origin)]
                subtables += _entries(f"{name}.{key}", item, folder, {})
        else:
            remarks = _COMMENTS.get(f"{name}.{key}"), origin and f"from {origin}"
            line, comment = f"{key} = {_value(value, folder)}", "; ".join(filter(None, remarks))
            lines.append(f"{line:<27}  # {comment}" if comment else line)
    return lines + subtables


def _value(value: object, folder: Path) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{k} = {_value(v, folder)}" for k, v in value.items()) + "}"
    if isinstance(value, (list, tuple)):
        items = [_value(item, folder) for item in value]
        rows = [", ".join(items[start : start + 8]) for start in range(0, len(items), 8)]
        return f"[{''.join(rows)}]" if len(rows) < 2 else "[\n    " + ",\n    ".join(rows) + ",\n]"
    if isinstance(value, str) and os.path.isabs(value):
        value = _relative(value, folder.absolute())
    return str(
        tomlkit.item(float(f"{value:.12g}") if isinstance(value, float) else value).as_string()
    )


def _relative(text: str, folder: Path) -> str:
    """Return a path relative to the spec's folder if it lies in there, and else absolute."""
    if text == str(folder):
        return "."
    return text.removeprefix(f"{folder}{os.sep}")
