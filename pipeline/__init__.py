"""The science of sinoflow, as plain functions on arrays. docs/python.md describes these names."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sinoflow.pipeline.ct.arrays import reconstruct_ct as reconstruct_ct
    from sinoflow.pipeline.ct.geometry import Geometry as Geometry
    from sinoflow.pipeline.ct.operator import Projector as Projector
    from sinoflow.pipeline.ct.simulate.closed_form import line_integrals as line_integrals
    from sinoflow.pipeline.errors import InputError as InputError
    from sinoflow.pipeline.errors import SinoflowError as SinoflowError
    from sinoflow.pipeline.grid import Grid as Grid
    from sinoflow.pipeline.pet.arrays.event_projector import ListModeProjector as ListModeProjector
    from sinoflow.pipeline.pet.arrays.reconstruct import reconstruct_pet as reconstruct_pet
    from sinoflow.pipeline.pet.arrays.scanner import PetScanner as PetScanner
    from sinoflow.pipeline.pet.arrays.sinogram_projector import (
        SinogramProjector as SinogramProjector,
    )
    from sinoflow.pipeline.quality.measures import contrast_recovery as contrast_recovery
    from sinoflow.pipeline.quality.measures import fwhm_mm as fwhm_mm
    from sinoflow.pipeline.quality.measures import mtf as mtf
    from sinoflow.pipeline.quality.measures import noise as noise
    from sinoflow.pipeline.quality.measures import region_statistics as region_statistics
    from sinoflow.pipeline.quality.measures import sphere as sphere
    from sinoflow.pipeline.quality.phantom import voxelise as voxelise
    from sinoflow.pipeline.solve.outcome import Iteration as Iteration
    from sinoflow.pipeline.solve.outcome import Reconstruction as Reconstruction
    from sinoflow.pipeline.spec.shapes import Shape as Shape

_MODULES = {
    "Geometry": "ct.geometry",
    "Grid": "grid",
    "InputError": "errors",
    "Iteration": "solve.outcome",
    "ListModeProjector": "pet.arrays.event_projector",
    "PetScanner": "pet.arrays.scanner",
    "Projector": "ct.operator",
    "Reconstruction": "solve.outcome",
    "Shape": "spec.shapes",
    "SinoflowError": "errors",
    "SinogramProjector": "pet.arrays.sinogram_projector",
    "contrast_recovery": "quality.measures",
    "fwhm_mm": "quality.measures",
    "line_integrals": "ct.simulate.closed_form",
    "mtf": "quality.measures",
    "noise": "quality.measures",
    "reconstruct_ct": "ct.arrays",
    "reconstruct_pet": "pet.arrays.reconstruct",
    "region_statistics": "quality.measures",
    "sphere": "quality.measures",
    "voxelise": "quality.phantom",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> object:
    """Import a public name at its first use, so that importing the package costs nothing."""
    if name not in _MODULES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"sinoflow.pipeline.{_MODULES[name]}"), name)
