"""Reconstruct CT and PET scans. `run`, `plan` and `simulate` do what the commands do."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sinoflow.flows.planning import Plan, plan
    from sinoflow.flows.running import Run, run
    from sinoflow.flows.scans import simulate

__all__ = ["Plan", "Run", "plan", "run", "simulate"]
_MODULES = {
    "Plan": "planning",
    "plan": "planning",
    "Run": "running",
    "run": "running",
    "simulate": "scans",
}


def __getattr__(name: str) -> object:
    """Import a public name at its first use, as the science takes seconds to import."""
    if name not in _MODULES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"sinoflow.flows.{_MODULES[name]}"), name)
