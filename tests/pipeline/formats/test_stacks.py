import tracemalloc
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal
from PIL import Image
from scipy.io import savemat

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.raw_layout import RawLayout
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.stacks import open_stack
from sinoflow.pipeline.store.keys import key_of


def check(stack, expected):
    assert stack.shape == expected.shape
    assert stack.dtype.isnative
    parts = [stack.read(start, start + 5) for start in range(0, len(expected), 5)]
    assert all(part.dtype == stack.dtype and part.flags.c_contiguous for part in parts)
    assert_array_equal(np.concatenate(parts), expected)


def save_h5(path, **datasets):
    with h5py.File(path, "w") as file:
        file.update({name.replace("__", "/"): value for name, value in datasets.items()})


@pytest.mark.parametrize("dtype", ["<u2", ">u2", ">i4", ">f4", "<f2", ">f8", "<i8"])
@pytest.mark.parametrize("order", "CF")
def test_arrays_of_any_type_and_order(tmp_path, at, frames, dtype, order):
    stored = frames.astype(dtype, order=order)
    np.save(tmp_path / "a.npy", stored)
    np.savez(tmp_path / "a.npz", counts=stored)
    save_h5(tmp_path / "a.h5", scan__counts=stored)
    savemat(tmp_path / "a.mat", {"Scan": {"counts": stored, "name": "x"}})
    for text in "a.npy", "a.npz", "a.h5", "a.h5:/scan/counts", "a.mat:/Scan/counts":
        check(open_stack(at(text)), frames)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_arrays_and_groups(tmp_path, at, frames, version):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=version)
    group.create_array("counts", data=frames, chunks=(4, 5, 7))
    group.create_array("flat", data=frames[0])
    check(open_stack(at("a.zarr/counts")), frames)
    check(open_stack(at("a.zarr:/flat"), "flat"), frames[:1])
    with pytest.raises(InputError, match="Did you mean '/counts'"):
        open_stack(at("a.zarr:/count"))


def test_matlab_73_keeps_matlabs_order_of_axes(tmp_path, at, frames):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["Scan/counts"] = frames.T
    with (tmp_path / "a.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    check(open_stack(at("a.mat:/Scan/counts")), frames)


def test_two_axes_are_a_sinogram_or_one_flat_frame(tmp_path, at, frames):
    np.save(tmp_path / "a.npy", frames[0])
    tifffile.imwrite(tmp_path / "a.tif", frames[0])
    for name in "a.npy", "a.tif":
        check(open_stack(at(name)), frames[0][:, None])
        check(open_stack(at(name), "dark"), frames[:1])


@pytest.mark.parametrize(
    "options",
    [{}, {"byteorder": ">"}, {"compression": "lzw"}, {"bigtiff": True}]
    + [{"imagej": True, "truncate": cut, "byteorder": ">"} for cut in (False, True)],
)
def test_multi_page_tiff(tmp_path, at, frames, options):
    tifffile.imwrite(tmp_path / "a.tif", frames, **options)
    check(open_stack(at("a.tif")), frames)


def test_three_frames_saved_as_colour_planes(tmp_path, at, frames):
    tifffile.imwrite(tmp_path / "a.tif", frames[:3], photometric="rgb", planarconfig="separate")
    check(open_stack(at("a.tif"), "flat"), frames[:3])


def test_colour_is_refused_unless_it_is_grey(tmp_path, at, frames):
    grey = np.dstack([frames[0].astype(np.uint8)] * 3)
    Image.fromarray(grey).save(tmp_path / "a.png")
    check(open_stack(at("a.png"), "flat"), frames[:1])
    Image.fromarray(grey // np.uint8([1, 2, 3])).save(tmp_path / "a.png")
    with pytest.raises(InputError, match="colour"):
        open_stack(at("a.png"), "flat").read(0, 1)


@pytest.mark.parametrize("suffix", ["tif", "PNG"])
@pytest.mark.parametrize(
    ("flat", "dark"), [("Flat_{}", "scan_dark{}"), ("flats/v{}", "darks/v{}"), ("io{}", "di{}")]
)
def test_a_folder_is_sorted_by_role_and_number(tmp_path, at, frames, suffix, flat, dark):
    folder = tmp_path / "scan [1]"
    names = [f"scan{k}" for k in range(1, 13)]
    pictures = dict(zip(names, frames, strict=True)) | {"preview": frames[0, :2]}
    pictures |= {flat.format(k): frames[k] + 1 for k in (0, 1)} | {dark.format(0): frames[0] // 9}
    for name, picture in pictures.items():
        (folder / name).parent.mkdir(exist_ok=True)
        Image.fromarray(picture).save(folder / f"{name}.{suffix}")
    (folder / f"._scan1.{suffix}").write_bytes(b"left by a file manager")
    check(open_stack(at(folder.name)), frames)
    check(open_stack(at(f"{folder.name}/*.{suffix}")), frames)
    check(open_stack(at(folder.name), "flat"), frames[:2] + 1)
    check(open_stack(at(folder.name), "dark"), frames[:1] // 9)


def test_a_sample_named_like_a_flat_is_still_the_sample(tmp_path, at, frames):
    for index, frame in enumerate(frames):
        tifffile.imwrite(tmp_path / f"white_fish_{index}.tif", frame)
    check(open_stack(at(".")), frames)
    tifffile.imwrite(tmp_path / "flat_0.tif", frames[3])
    check(open_stack(at(".")), frames)
    check(open_stack(at("."), "flat"), frames[3:4])


def test_two_series_or_a_gap_in_one_are_refused(tmp_path, at, frames):
    for name in "a_1", "a_2", "a_3", "a_5", "a_6", "b_1", "b_2":
        tifffile.imwrite(tmp_path / f"{name}.tif", frames[0])
    with pytest.raises(InputError, match="several series"):
        open_stack(at("."))
    for name in "b_1", "b_2":
        (tmp_path / f"{name}.tif").unlink()
    assert open_stack(at("*.tif")).shape[0] == 5
    with pytest.raises(InputError, match=r"between a_3\.tif and a_5\.tif"):
        open_stack(at("."))


def test_raw_binary(tmp_path, at, frames):
    raw = RawLayout(shape=(5, 7), dtype="float32", byte_order="big", header_bytes=3)
    (tmp_path / "all.raw").write_bytes(b"abc" + frames.astype(">f4").tobytes())
    check(open_stack(at("all.raw"), raw=raw), frames)
    for index, frame in enumerate(frames):
        (tmp_path / f"v{index}.bin").write_bytes(b"abc" + frame.astype(">f4").tobytes())
    check(open_stack(at("*.bin"), raw=raw), frames)
    with pytest.raises(InputError, match="holds 12 views"):
        open_stack(at("all.raw"), raw=raw.model_copy(update={"shape": (13, 5, 7)}))
    with pytest.raises(InputError, match="whole frames"):
        open_stack(at("all.raw"), raw=RawLayout(shape=(5, 7)))
    with pytest.raises(InputError, match="raw = "):
        open_stack(at("all.raw"))


def test_image_key_picks_each_role(tmp_path, at, frames):
    key = np.array([2, 1, 1, 0, 0, 3, 0, 0, 0, 0, 0, 1])
    save_h5(tmp_path / "a.nxs", e__det__data=frames, e__det__image_key=key)
    for role, code in ("counts", 0), ("flat", 1), ("dark", 2):
        check(open_stack(at("a.nxs"), role), frames[key == code])


def test_a_separate_scan_of_flats_may_mark_them_as_projections(tmp_path, at, frames):
    save_h5(tmp_path / "1234.nxs", e__data=frames, e__image_key=np.zeros(12, int))
    check(open_stack(at("1234.nxs"), "flat"), frames)


def test_a_detectors_own_compression(tmp_path, at, frames):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=frames, **hdf5plugin.Bitshuffle())
    check(open_stack(at("a.h5")), frames)


def test_linked_and_virtual_files_decide_the_key(tmp_path, at, frames):
    save_h5(tmp_path / "part.h5", data=frames)
    layout = h5py.VirtualLayout(frames.shape, frames.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "data", frames.shape)
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    save_h5(tmp_path / "a.h5", data=h5py.ExternalLink("virtual.h5", "data"))
    check(open_stack(at("a.h5:/data")), frames)
    before = key_of(at("a.h5:/data"))
    save_h5(tmp_path / "part.h5", data=frames + 1)
    assert key_of(at("a.h5:/data")) != before
    for name in "part.h5", "virtual.h5":
        (tmp_path / name).unlink()
        with pytest.raises(InputError, match=f"{name}, which is missing"):
            open_stack(at("a.h5:/data"))


def test_results_beside_the_pictures_leave_the_key_alone(tmp_path, at, frames):
    for index, frame in enumerate(frames):
        tifffile.imwrite(tmp_path / f"{index}.tif", frame)
    before = key_of(at("."))
    for folder in "sinoflow-store", "data":
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "run.json").write_text("{}")
        tifffile.imwrite(tmp_path / folder / "image.tif", frames)
    (tmp_path / "scan.toml").write_text("format = 1")
    assert key_of(at(".")) == before


@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a.tif", "a.png", "a.mat"])
@pytest.mark.parametrize("share", [0, 0.5, 0.8])
def test_a_cut_file_is_refused_on_opening(tmp_path, at, frames, name, share):
    np.save(tmp_path / "a.npy", frames)
    save_h5(tmp_path / "a.h5", data=frames)
    tifffile.imwrite(tmp_path / "a.tif", frames)
    Image.fromarray(frames[0]).save(tmp_path / "a.png")
    savemat(tmp_path / "a.mat", {"data": frames})
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: int(len(whole) * share)])
    with pytest.raises(InputError, match=name):
        open_stack(at(name), "flat")


def test_frames_that_were_never_written_are_refused(tmp_path, at, frames):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", frames.shape, "u2", chunks=(1, 5, 7))[:7] = frames[:7]
    with pytest.raises(InputError, match="7 of its 12 chunks"):
        open_stack(at("a.h5"))


def test_absurd_sizes_are_refused(tmp_path, at):
    zarr.create_array(tmp_path / "a.zarr", shape=(10**6,) * 3, dtype="u2")
    with pytest.raises(InputError, match="above the limit"):
        open_stack(at("a.zarr"))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path, at):
    objects = np.array([Trap(tmp_path / "sprung")])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", objects)
    for name in "a.npy", "a.npz":
        with pytest.raises(InputError, match="pickle"):
            open_stack(at(name))
    assert not (tmp_path / "sprung").exists()


def test_reading_takes_the_memory_of_what_is_read(tmp_path, at):
    large = np.ones((64, 256, 256), ">f4")
    np.save(tmp_path / "a.npy", large)
    save_h5(tmp_path / "a.h5", data=large)
    tifffile.imwrite(tmp_path / "a.tif", large)
    for name in "a.npy", "a.h5", "a.tif":
        tracemalloc.start()
        open_stack(at(name)).read(30, 32)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < large.nbytes / 5


def test_measured_pictures_match_the_array_made_from_them(shared_data):
    pictures = open_stack(Source("cone-cylinder/png", shared_data))
    array = open_stack(Source("cone-cylinder/counts.npy", shared_data))
    binned = pictures.read(50, 51)[0].T.reshape(175, 2, 175, 2).mean(axis=(1, 3))
    assert abs(binned - array.read(100, 101)[0]).max() <= 1
