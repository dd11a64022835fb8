"""Reconstruct CT and PET scans. The functions here do what the commands do."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sinoflow.flows.batching import Batch, BatchItem, run_batch
    from sinoflow.flows.comparing import Comparison, compare
    from sinoflow.flows.ct import reconstruct_ct
    from sinoflow.flows.pet import reconstruct_pet
    from sinoflow.flows.planning import Plan, plan
    from sinoflow.flows.reconstruction import Run
    from sinoflow.flows.running import opened, run
    from sinoflow.flows.saving import open_stage, save
    from sinoflow.flows.scans import simulate

__all__ = [
    "Batch", "BatchItem", "Comparison", "Plan", "Run", "compare", "open_stage", "opened", "plan",
    "reconstruct_ct", "reconstruct_pet", "run", "run_batch", "save", "simulate",
]  # fmt: skip
_MODULES = {
    "Batch": "batching",
    "BatchItem": "batching",
    "run_batch": "batching",
    "Comparison": "comparing",
    "compare": "comparing",
    "open_stage": "saving",
    "save": "saving",
    "Plan": "planning",
    "plan": "planning",
    "reconstruct_ct": "ct",
    "reconstruct_pet": "pet",
    "Run": "reconstruction",
    "opened": "running",
    "run": "running",
    "simulate": "scans",
}


def __getattr__(name: str) -> object:
    """Import a public name at its first use, as the science takes seconds to import."""
    if name not in _MODULES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"sinoflow.flows.{_MODULES[name]}"), name)
