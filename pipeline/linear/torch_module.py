"""A projector as a PyTorch module. This is the only file that imports PyTorch.

A is linear, so the gradient of Ax is Aᵀ applied to the gradient that comes in, and nothing needs to
be saved for it. That step is the same function with A and Aᵀ exchanged, which gives derivatives of
any order.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.linear.contract import LinearProjector
from sinoflow.pipeline.parallel.cores import cores, spread, using_cores


class Projection(torch.nn.Module):
    """A or Aᵀ on the last axes of a tensor. It has no parameters, and computes on the CPU."""

    def __init__(self, projector: LinearProjector, adjoint: bool) -> None:
        super().__init__()
        self.projector, self.adjoint = projector, adjoint

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        """Return the projection of each image, or the back projection of each set of data."""
        name, shape = "data" if self.adjoint else "image", _shapes(self.projector, self.adjoint)[0]
        if not isinstance(values, torch.Tensor):
            raise InvalidValue(
                f"{name} must be a tensor, not a {type(values).__name__}. Use torch.as_tensor."
            )
        if values.is_complex() or values.layout != torch.strided:
            raise InvalidValue(
                f"{name} must be a dense tensor of real numbers. Use to_dense, or project its real "
                "and its imaginary part."
            )
        if tuple(values.shape[-len(shape) :]) != shape:
            raise InvalidValue(
                f"{name} has shape {tuple(values.shape)}, but the projector needs {shape}, after "
                "any batch axes."
            )
        return _Apply.apply(values, self.projector, self.adjoint)

    def extra_repr(self) -> str:
        """Return the shapes, for when a model is printed."""
        return "{} -> {}".format(*_shapes(self.projector, self.adjoint))


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(values: torch.Tensor, projector: LinearProjector, adjoint: bool) -> torch.Tensor:
        shape, result_shape = _shapes(projector, adjoint)
        whole_shape = *values.shape[: -len(shape)], *result_shape
        is_double = values.dtype == torch.float64
        if values.is_meta or 0 in whole_shape or 0 in shape:
            return values.new_zeros(
                whole_shape, dtype=torch.float64 if is_double else torch.float32
            )
        # NumPy does the copying: PyTorch's threads would spin on the cores that the kernels need.
        known = values.float() if values.dtype.itemsize < 4 else values  # NumPy has no bfloat16
        items = known.numpy(force=True).reshape(-1, *shape)
        results = _each(projector.back if adjoint else projector.forward, items, result_shape)
        results = results.astype(np.float64) if is_double else results
        return torch.from_numpy(results.reshape(whole_shape)).to(values.device)

    @staticmethod
    def setup_context(context: Any, inputs: tuple, output: torch.Tensor) -> None:
        _, context.projector, context.adjoint = inputs

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        return _Apply.apply(gradient, context.projector, not context.adjoint), None, None

    @staticmethod
    def jvp(context: Any, tangent: torch.Tensor, *_: None) -> torch.Tensor:
        return _Apply.apply(tangent, context.projector, context.adjoint)

    @staticmethod
    def vmap(
        _: object, axes: tuple, values: torch.Tensor, projector: LinearProjector, adjoint: bool
    ) -> tuple[torch.Tensor, int]:
        return _Apply.apply(values.movedim(axes[0], 0), projector, adjoint), 0


def _shapes(projector: LinearProjector, adjoint: bool) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the shapes of one input and of its result."""
    image, data = projector.grid.shape, tuple(projector.data_shape)
    return (data, image) if adjoint else (image, data)


def _each(project: Callable[[Array], Array], items: Array, shape: tuple[int, ...]) -> Array:
    """Return the results of a batch, on no more cores than PyTorch may use."""

    def result_of(item: Array) -> Array:
        # The projector would take NaN for 0, and so hide that a training has diverged.
        return np.full(shape, np.nan, np.float32) if np.isnan(item.min()) else project(item)

    def fill(index: int) -> None:
        results[index] = result_of(items[index])

    with using_cores(min(cores(), torch.get_num_threads())):
        if len(items) == 1:
            return result_of(items[0])
        results = np.empty((len(items), *shape), np.float32)
        # A core for each item needs the least waiting. Those left over share all cores.
        whole_rounds = len(items) - len(items) % cores()
        spread(fill, [(index,) for index in range(whole_rounds)])
        for index in range(whole_rounds, len(items)):
            fill(index)
    return results
