"""A source's key changes when the values that are read from it do, and not with a mere name."""

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import zarr

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.arrays import open_array
from sinoflow.pipeline.formats.contents import files_of
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.stacks import open_stack
from sinoflow.pipeline.formats.volumes import read_volume
from sinoflow.pipeline.store import digests
from sinoflow.pipeline.store.keys import key_of

SHAPE = (2, 3, 4)


def save(path, name, value, **options):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "w", **options) as file:
        file[name] = np.full(SHAPE, value, "f4") if isinstance(value, int) else value


def save_virtual(path, source, inner="data"):
    layout = h5py.VirtualLayout(SHAPE, "f4")
    layout[:] = h5py.VirtualSource(source, inner, SHAPE)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)


def chain(folder, value):
    """Only the file in the middle changes."""
    if not (folder / "a.h5").exists():
        save(folder / "a.h5", "data", h5py.ExternalLink("sub/b.h5", "data"))
        save(folder / "sub/c.h5", "1", 1)
        with h5py.File(folder / "sub/c.h5", "a") as file:
            file["2"] = np.full(SHAPE, 2, "f4")
    save(folder / "sub/b.h5", "data", h5py.ExternalLink("c.h5", str(value)))


def deep(folder, value):
    if not (folder / "a.h5").exists():
        save(folder / "a.h5", "g/" * 40 + "data", h5py.ExternalLink("b.h5", "data"))
    save(folder / "b.h5", "data", value)
    return "g/" * 40 + "data"


def virtual_over_links(folder, value):
    if not (folder / "a.h5").exists():
        save_virtual(folder / "a.h5", "b.h5", "soft/data")
        with h5py.File(folder / "b.h5", "w") as file:
            file["soft"], file["out"] = h5py.SoftLink("/out"), h5py.ExternalLink("c.h5", "/")
            file["loop"], file["self"] = h5py.SoftLink("/loop/x"), h5py.ExternalLink("b.h5", "/")
        save_virtual(folder / "c.h5", "d.h5")
    save(folder / "d.h5", "data", value)


def link_to_virtual(folder, value):
    if not (folder / "a.h5").exists():
        save(folder / "a.h5", "data", h5py.ExternalLink("/moved/away/b.h5", "data"))
        save_virtual(folder / "b.h5", "c.h5")
        save(folder / "c.h5", "data", h5py.ExternalLink("d.h5", "data"))
    save(folder / "d.h5", "data", value)


def user_block(folder, value):
    if not (folder / "a.h5").exists():
        save(folder / "a.h5", "data", h5py.ExternalLink("b.h5", "data"), userblock_size=2048)
    save(folder / "b.h5", "data", value)


def external_storage(folder, value):
    """The library reads the file in the working folder, and not the one beside."""
    if not (folder / "a.h5").exists():
        with h5py.File(folder / "a.h5", "w") as file:
            file.create_dataset("data", SHAPE, "f4", external="values.bin")
        np.zeros(SHAPE, "f4").tofile(folder / "values.bin")
    np.full(SHAPE, value, "f4").tofile("values.bin")


def numbered_series(folder, value):
    if not (folder / "a.h5").exists():
        space = h5py.h5s.create_simple(SHAPE, (h5py.h5s.UNLIMITED, *SHAPE[1:]))
        space.select_hyperslab((0, 0, 0), (h5py.h5s.UNLIMITED, 1, 1), (2, 1, 1), SHAPE)
        plist = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        plist.set_virtual(space, b"part%b.h5", b"data", h5py.h5s.create_simple(SHAPE))
        with h5py.File(folder / "a.h5", "w") as file:
            h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_FLOAT, space, plist).close()
        save(folder / "part0.h5", "data", 0)
    save(folder / "part1.h5", "data", value)


LAYOUTS = (
    chain, deep, virtual_over_links, link_to_virtual, user_block, external_storage, numbered_series
)  # fmt: skip


@pytest.mark.parametrize("write", LAYOUTS)
def test_the_key_follows_the_values_through_hdf5_links(tmp_path, monkeypatch, write):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "scan").mkdir()
    keys = []
    for value in 1, 2:
        inner = write(folder, value) or "data"
        source = Source(f"a.h5:/{inner}", folder)
        assert open_array(source)[-1, -1, -1] == value
        keys.append(key_of(source))
    assert keys[0] != keys[1]
    (folder / "a.h5").rename(folder / "renamed.h5")
    assert key_of(Source(f"renamed.h5:/{inner}", folder.rename(tmp_path / "moved"))) == keys[1]


@pytest.mark.parametrize("lost", ["file", "dataset"])
def test_a_source_that_is_missing_far_down_is_not_read_as_zeros(tmp_path, lost):
    virtual_over_links(tmp_path, 1)
    (tmp_path / "d.h5").unlink()
    if lost == "dataset":
        save(tmp_path / "d.h5", "other", 1)
    with pytest.raises(InputError, match=r"d\.h5(:data)?, which is missing"):
        open_array(Source("a.h5:/data", tmp_path))


def pictures(folder, **values):
    for name, value in values.items():
        path = folder / f"{name.replace('__', '/')}.tif"
        path.parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, np.full((3, 4), value, "u2"))
    return Source(str(folder))


def test_pictures_count_by_their_order_and_role_and_not_their_names(tmp_path):
    first = pictures(tmp_path / "a", p_1=1, p_2=2, p_3=3, flat_1=9)
    renamed = pictures(tmp_path / "b", fish007=1, fish008=2, fish009=3, white=9)
    swapped = pictures(tmp_path / "c", p_1=2, p_2=1, p_3=3, flat_1=9)
    assert key_of(first) == key_of(renamed) != key_of(swapped)


def test_the_role_that_a_subfolder_gives_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(digests, "SETTLED_S", -1)
    views = {"proj__1": 1, "proj__2": 2, "dark__1": 3, "flat__3": 9}
    as_dark = pictures(tmp_path / "a", dark__2=5, **views)
    as_flat = pictures(tmp_path / "b", flat__2=5, **views)
    assert [open_stack(source, "flat").shape[0] for source in (as_dark, as_flat)] == [1, 2]
    with digests.remembering(tmp_path):
        assert key_of(as_dark) != key_of(as_flat)


def test_a_zarr_counts_by_each_chunks_place_also_behind_a_link(tmp_path):
    array = zarr.create_array(tmp_path / "a.zarr", shape=SHAPE, chunks=(1, 3, 4), dtype="f4")
    array[0] = 1
    source, chunks = Source("a.zarr", tmp_path), tmp_path / "a.zarr/c"
    first = key_of(source)
    (chunks / "0").rename(chunks / "1")
    assert array[1, 0, 0] == 1 and (moved := key_of(source)) != first
    chunks.symlink_to(chunks.rename(tmp_path / "elsewhere"))
    (tmp_path / "a.zarr/.DS_Store").touch()
    assert key_of(source) == moved
    array[1] = 2
    assert key_of(source) != moved


@pytest.mark.parametrize(("header", "image"), [("a.HDR", "a.IMG"), ("a.hdr.gz", "a.img.gz")])
def test_the_voxels_beside_a_nifti_header_count(tmp_path, header, image):
    source, keys = Source(header, tmp_path), set()
    for value in 1, 2:
        nibabel.save(nibabel.Nifti1Pair(np.full(SHAPE, value, "f4"), np.eye(4)), tmp_path / image)
        assert read_volume(source).values.max() == value
        keys.add(key_of(source))
    assert len(keys) == 2


def test_a_damaged_linked_file_does_not_stop_a_dataset_that_does_not_need_it(tmp_path):
    save(tmp_path / "a.h5", "data", 1)
    save(log := tmp_path / "log.h5", "data", 2)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["log"] = h5py.ExternalLink("log.h5", "data")
    log.write_bytes(log.read_bytes()[:200])
    source = Source("a.h5:/data", tmp_path)
    assert files_of(source) == [tmp_path / "a.h5", log] and open_array(source)[0, 0, 0] == 1
