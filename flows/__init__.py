"""Reconstruct CT and PET scans. `run`, `plan` and `simulate` do what the commands do."""

import sys
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flows.planning import Plan, plan
    from flows.running import Run, run
    from flows.scans import simulate

__all__ = ["Plan", "Run", "plan", "run", "simulate"]
_HOMES = {
    "Plan": "planning",
    "plan": "planning",
    "Run": "running",
    "run": "running",
    "simulate": "scans",
}


def __getattr__(name: str) -> Any:
    """The science takes seconds to import, which `--help` must not pay."""
    if name not in _HOMES:
        raise AttributeError(f"module 'flows' has no attribute '{name}'")
    return getattr(import_module(f"flows.{_HOMES[name]}"), name)


def _claim(name: str) -> None:
    """Take a sibling package from beside this one, though the user's folder has a tasks.py."""
    spec = PathFinder.find_spec(name, [str(Path(__file__).parent.parent)])
    if spec is None or spec.loader is None:
        return
    if name not in sys.modules:
        sys.modules[name] = module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    # A module of the user's that was imported first stays theirs, and also leads to ours.
    known = list(getattr(sys.modules[name], "__path__", []))
    ours = [folder for folder in spec.submodule_search_locations or () if folder not in known]
    sys.modules[name].__path__ = ours + known


for _name in "data_specs", "pipeline", "tasks":
    _claim(_name)
