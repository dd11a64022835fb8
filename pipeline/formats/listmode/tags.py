"""The gating tags that a list-mode file holds beside its events."""

from sinoflow.pipeline.formats.signals import Signal
from sinoflow.pipeline.formats.source import Source


def signals_in(source: Source) -> dict[str, Signal]:
    """Return the files' signals by name: "respiratory", "cardiac" or "gate"."""
    return {}
