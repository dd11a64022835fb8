"""The projectors as PyTorch modules."""

import copy
import io

import numpy as np
import pytest

from sinoflow.pipeline import InputError
from sinoflow.pipeline.parallel.cores import cores
from tests.pipeline.linear.projectors import GRID, projector

pytestmark = pytest.mark.torch
each_projector = pytest.mark.parametrize("kind", ["cone", "sinogram", "events", "times"])
each_way = pytest.mark.parametrize("adjoint", [False, True])


@pytest.fixture
def torch():
    import torch

    torch.manual_seed(0)
    return torch


def input_shape(own, adjoint):
    return own.data_shape if adjoint else own.grid.shape


@each_projector
@each_way
def test_gradcheck_passes_to_single_precision(torch, kind, adjoint):
    own = projector(kind).subsets(4)[1]
    module = own.torch(adjoint)
    values = torch.rand(input_shape(own, adjoint), dtype=torch.float64, requires_grad=True)
    # The map is linear, so a long step has no error but rounding.
    limits = {"eps": 1.0, "atol": 1e-6 * module(values).abs().max().item(), "rtol": 1e-5}
    assert torch.autograd.gradcheck(module, values, **limits, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(module, values, **limits, fast_mode=True)


@each_projector
def test_the_hessian_of_least_squares_is_the_normal_matrix(torch, kind):
    module, matrix = (own := projector(kind)).torch(), own.operator() @ np.eye(60)
    normal = matrix.T @ matrix

    def cost(image):
        return module(image.reshape(GRID.shape)).square().sum() / 2

    for hessian in (
        torch.autograd.functional.hessian(cost, torch.rand(60)),
        torch.func.hessian(cost)(torch.rand(60)),
    ):
        np.testing.assert_allclose(hessian, normal, atol=1e-5 * normal.max())


@each_projector
@each_way
@pytest.mark.parametrize("batch", [(), (1,), (3,), (2, 1, 2), (0, 2)])
def test_each_item_of_any_batch_is_projected_and_may_lie_anyhow(torch, kind, adjoint, batch):
    own = projector(kind)
    project, shape = own.back if adjoint else own.forward, (*batch, *input_shape(own, adjoint))
    values = torch.rand(2, *shape[::-1]).permute(*range(len(shape), -1, -1))[..., 1]
    before, found = values.clone(), own.torch(adjoint)(values)
    assert found.shape == (*batch, *input_shape(own, not adjoint)) and values.equal(before)
    for index in np.ndindex(batch):
        np.testing.assert_allclose(found[index], project(values[index].numpy()), rtol=1e-5)


@pytest.mark.parametrize("name", ["float64", "float32", "float16", "bfloat16", "int64", "bool"])
def test_double_stays_double_and_all_else_becomes_single(torch, name):
    own, dtype = projector("cone"), getattr(torch, name)
    image = torch.ones(GRID.shape, dtype=dtype, requires_grad=dtype.is_floating_point)
    found = own.torch()(image)
    assert found.dtype == (torch.float64 if name == "float64" else torch.float32)
    np.testing.assert_allclose(found.detach(), own.forward(np.ones(GRID.shape)), rtol=1e-6)
    if image.requires_grad:
        found.sum().backward()
        assert image.grad.dtype == dtype
        np.testing.assert_allclose(image.grad.float(), own.back(np.ones(own.data_shape)), rtol=0.01)


def test_the_result_may_be_changed_in_place(torch):
    own, image = projector("sinogram"), torch.rand(GRID.shape, requires_grad=True)
    own.torch()(image).mul_(3).sum().backward()
    np.testing.assert_allclose(image.grad, 3 * own.back(np.ones(own.data_shape)), rtol=1e-5)


def test_a_nan_is_not_hidden_and_spoils_only_its_own_item(torch):
    images = torch.rand(2, *GRID.shape)
    images[1, 0, 0, 0] = torch.nan
    found = projector("cone").torch()(images)
    assert found[0].isfinite().all() and found[1].isnan().all()


def test_the_result_lies_on_the_device_of_the_input(torch):
    own, image = projector("times"), torch.rand(2, *GRID.shape)
    for device in "meta", *["cuda"] * torch.cuda.is_available():
        moved = image.to(device).requires_grad_()
        (found := own.torch()(moved)).sum().backward()
        assert found.shape == (2, 90) and found.device == moved.grad.device == moved.device
        assert device == "meta" or torch.allclose(found.cpu(), own.torch()(image))


@each_projector
def test_a_model_can_be_copied_and_saved(torch, kind):
    own, image, file = projector(kind), torch.rand(GRID.shape), io.BytesIO()
    model = torch.nn.Sequential(own.torch(), own.torch(adjoint=True))
    torch.save(model, file)
    file.seek(0)
    for other in copy.deepcopy(model), torch.load(file, weights_only=False):
        np.testing.assert_allclose(other(image), own.back(own.forward(image.numpy())), rtol=1e-5)
    assert not model.state_dict() and "(3, 4, 5) -> " in repr(model)


def test_it_takes_no_more_cores_than_pytorch_may(torch, monkeypatch):
    own, seen = projector("cone"), []
    forward = own.forward
    monkeypatch.setattr(own, "forward", lambda image: seen.append(cores()) or forward(image))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    own.torch()(torch.rand(GRID.shape))
    assert seen == [1]


def test_a_bad_input_is_named(torch):
    module, image = projector("cone").torch(), torch.rand(GRID.shape)
    for bad, words in [
        (image.numpy(), "must be a tensor"),
        (image.permute(2, 1, 0), r"needs \(3, 4, 5\)"),
        (image[0], r"has shape \(4, 5\)"),
        (image * 1j, "real numbers"),
        (image.to_sparse(), "dense"),
    ]:
        with pytest.raises(InputError, match=words):
            module(bad)
