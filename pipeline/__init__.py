"""The science of sinoflow, as plain functions on arrays. docs/python.md describes these names."""

from importlib import import_module
from typing import Any

_HOMES = {
    "Geometry": "ct.geometry",
    "Grid": "grid",
    "InputError": "errors",
    "Projector": "ct.arrays",
    "Reconstruction": "ct.arrays",
    "Shape": "spec.shapes",
    "SinoflowError": "errors",
    "contrast_recovery": "measures",
    "fwhm_mm": "measures",
    "line_integrals": "ct.simulate",
    "mtf": "measures",
    "noise": "measures",
    "reconstruct_ct": "ct.arrays",
    "region_statistics": "measures",
    "sphere": "measures",
    "voxelise": "phantom",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Names load on first use, so that importing the package costs nothing."""
    if name not in _HOMES:
        raise AttributeError(f"module 'pipeline' has no attribute '{name}'")
    return getattr(import_module(f"pipeline.{_HOMES[name]}"), name)
