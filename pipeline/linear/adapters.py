"""A projector as SciPy and as PyTorch take it. Each library is imported at its first use."""

import math
from typing import TYPE_CHECKING

import numpy as np

from sinoflow.pipeline.errors import SinoflowError
from sinoflow.pipeline.linear.contract import LinearProjector

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator
    from torch.nn import Module


class MissingTorch(SinoflowError, ImportError):
    """PyTorch is needed and not installed."""


def as_operator(projector: LinearProjector) -> "LinearOperator":
    """Return the projector as an operator on flattened arrays."""
    from scipy.sparse.linalg import LinearOperator

    image_shape, data_shape = projector.grid.shape, projector.data_shape
    return LinearOperator(
        (math.prod(data_shape), math.prod(image_shape)),
        lambda image: projector.forward(image.reshape(image_shape)).reshape(-1),
        lambda data: projector.back(data.reshape(data_shape)).reshape(-1),
        dtype=np.float32,
    )


def as_module(projector: LinearProjector, adjoint: bool) -> "Module":
    """Return the projector, or its transpose, as a PyTorch module."""
    try:
        from sinoflow.pipeline.linear.torch_module import Projection
    except ModuleNotFoundError as error:
        if error.name != "torch":
            raise
        raise MissingTorch(
            "torch() needs PyTorch, which is not installed. Run: pip install 'sinoflow[torch]'"
        ) from None
    return Projection(projector, bool(adjoint))
