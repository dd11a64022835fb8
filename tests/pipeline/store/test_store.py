import os
import shutil
import stat
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zarr

from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.flows.cli.main import dispatch
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.parallel.blocks import Blocks, Division
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.solve.checkpoint import Checkpoints
from sinoflow.pipeline.solve.solver import State
from sinoflow.pipeline.store import digests, upkeep
from sinoflow.pipeline.store.artifact import CorruptArtifact
from sinoflow.pipeline.store.store import Store

VALUES = np.arange(24, dtype=np.float32).reshape(6, 4)
X = StoredArray("x", ("i", "j"), "float32", "", "Some values.")
KEY = "0123456789abcdef01234567"


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path)
    for key in "a", "b":
        with store.publish(key) as draft:
            draft.create(X, VALUES.shape, "float32", chunks=(2, 4))[...] = VALUES
            (draft.files / "note").write_text("right")
    return store


def test_a_failed_draft_leaves_the_old_artifact(store):
    with pytest.raises(ZeroDivisionError), store.publish("a") as draft:
        draft.write(X, -VALUES)
        raise ZeroDivisionError
    assert np.array_equal(store.find("a").read("x"), VALUES)
    assert not any((store.root / "drafts").iterdir())


def test_a_lost_chunk_is_not_read_as_zeros(store):
    artifact = store.find("a")
    (artifact.path / "x/c/1/0").unlink()
    assert np.array_equal(artifact.read("x", [0, 5]), VALUES[[0, 5]])
    for index in ..., slice(1, 3), ([3], slice(None)):
        with pytest.raises(CorruptArtifact):
            artifact.read("x", index)
    assert store.find("a") is None


def test_a_file_changed_at_the_same_size_is_not_found(store):
    (store.find("a").files / "note").write_text("wrong")
    assert store.find("a") is None


def test_sweeping_takes_dead_drafts_and_leaves_live_ones(store):
    dead, foreign = store.root / "drafts" / f"{KEY}.0123456789ab", store.root / "drafts" / "thesis"
    for folder in dead, foreign:
        folder.mkdir()
    (store.root / "locks" / f"{dead.name}.lock").touch()
    with store.publish(KEY) as draft:
        store.clear_leftovers()
        assert draft.path.exists() and foreign.exists() and not dead.exists()
    assert not any((store.root / "locks").glob("*.lock"))


def test_pruning_spares_what_a_live_run_uses(store):
    with store.using(["a"]):
        for dry_run in True, False:
            assert [item.key for item in upkeep.prune(store, 0, 0, dry_run)] == ["b"]
    assert store.find("a") and not store.find("b")
    assert [item.key for item in upkeep.prune(store, None, 0)] == ["a"]


def test_a_newer_store_is_refused(store):
    (store.root / "store.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="Upgrade"):
        Store(store.root)


def test_a_checkpoint_is_never_paired_with_the_record_of_another(store):
    cluster, ours, theirs = Cluster(1), Checkpoints(store, "k"), Checkpoints(store, "k")
    theirs.save(State({"image": Blocks(cluster, (VALUES,))}), {"iterations": 1}, cluster)
    assert ours.summary() == {"iterations": 1}
    theirs.save(State({"image": Blocks(cluster, (2 * VALUES,))}), {"iterations": 2}, cluster)
    whole = {"image": Division(0, (len(VALUES),), (0,))}.get
    assert ours.load(cluster, whole) is None
    assert ours.summary() == {"iterations": 2}
    assert np.array_equal(ours.load(cluster, whole).image.parts[0], 2 * VALUES)


def put(path, text="the user's"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def clear_out(store):
    for command in "verify --remove", "prune --older-than 0 --max-size 0":
        dispatch(["store", *command.split(), "--store", str(store.root)])


def test_clearing_a_store_leaves_all_that_is_the_users(store, tmp_path_factory):
    names = [
        "checkpoints/net/weights.pt",
        f"checkpoints/{KEY}/files/notes",
        "artifacts/x/figure.png",
        "artifacts/a/notes.txt",
        "artifacts/a/files/contours",
        "artifacts/a/x/readme",
        "drafts/thesis.202601011200/text",
        "drafts/run.202601011200/log",
        f"drafts/{KEY}.0123456789ab/text",
        "locks/poetry.lock",
        f"locks/{KEY}.lock",
        "digests/sums.md5",
        f"digests/{KEY}01234567",
    ]
    theirs = [put(store.root / name) for name in names]
    zarr.open_group(store.root / "artifacts" / KEY).create_array("x", data=VALUES)
    shutil.copytree(store.root / "artifacts/b", store.root / "artifacts/b-kept")
    with (other := Store(tmp_path_factory.mktemp("other"))).publish(KEY[::-1]) as draft:
        draft.write(X, VALUES)
    (store.root / "artifacts" / KEY[::-1]).symlink_to(other.artifact(KEY[::-1]).path)
    with digests.remembering(store.root / "digests"):
        digests.content_of([Path(np.__file__)])
    assert [item.key for item in upkeep.items_of(store)] in (["a", "b"], ["b", "a"])
    assert store.find("a") and len(list((store.root / "digests").iterdir())) == 3

    clear_out(store)
    assert [path.read_text() for path in theirs] == ["the user's"] * len(names)
    for name in KEY, "b-kept", KEY[::-1]:
        assert np.array_equal(zarr.open_array(store.root / "artifacts" / name / "x")[:], VALUES)
    assert not upkeep.items_of(store) and not (store.root / "artifacts/a/x/c").exists()
    assert len(list((store.root / "digests").iterdir())) == 2


def test_an_artifact_is_replaced_round_the_files_that_a_user_put_into_it(store):
    path = store.artifact("a").path
    zarr.open_group(path).create_array("mask", data=VALUES)
    assert "mask" not in store.find("a")
    with store.publish("a") as draft:
        draft.write(replace(X, name="y"), -VALUES)
    assert np.array_equal(store.find("a").read("y"), -VALUES)
    assert np.array_equal(zarr.open_array(path / "mask")[:], VALUES)
    assert sorted(entry.name for entry in path.iterdir()) == ["mask", "y", "zarr.json"]


def test_an_artifact_without_its_manifest_is_still_ours_to_remove(store):
    with store.publish(KEY) as draft:
        draft.write(X, VALUES)
    put(store.artifact(KEY).path / "zarr.json", '{"attribu')
    assert dispatch(["store", "verify", "--remove", "--store", str(store.root)]) == 1
    assert not store.artifact(KEY).path.exists() and store.find("a")


@pytest.mark.parametrize("text", ['{"shop": "mine"}', '{"format": 1, "items": []}', "a list"])
def test_a_users_store_json_is_refused(tmp_path, text):
    put(tmp_path / "store.json", text)
    with pytest.raises(InputError, match=r"store\.json was not written by sinoflow"):
        Store(tmp_path)


def test_a_chunk_rewritten_with_zarr_is_neither_found_nor_read(store):
    artifact = store.find("a")
    zarr.open_array(artifact.path / "x", mode="r+")[2, 1] = -1
    assert store.find("a") is None
    assert np.array_equal(artifact.slices("x", 0, 2), VALUES[:2])
    with pytest.raises(CorruptArtifact, match="changed"):
        artifact.read("x")


def test_an_artifact_under_another_key_is_not_found(store):
    os.rename(store.artifact("a").path, store.artifact(KEY).path)
    assert store.find(KEY) is None


def test_a_chunk_rewritten_in_a_store_of_release_0_1_0_shows_by_its_time(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "fixtures/format-1.zip", tmp_path)
    store = Store(tmp_path / "sinoflow-store")
    artifact = upkeep.named(store, "calibrate")
    os.utime(artifact.path / "zarr.json", (1e9, 1e9))  # a copy may write the chunks last
    assert store.find(artifact.key)
    for path in artifact.path.rglob("*"):  # as the release left them
        os.utime(path, (artifact.attrs["created"] - 1,) * 2)
    assert store.find(artifact.key)
    os.utime(artifact.path / "counts/c/0/0/0", (artifact.attrs["created"] + 1,) * 2)
    assert store.find(artifact.key) is None


@pytest.mark.parametrize(("mode", "others"), [(0o770, 0o060), (0o1777, 0o066), (0o755, 0)])
def test_all_in_a_store_is_open_to_those_who_may_write_to_its_folder(tmp_path, mode, others):
    tmp_path.chmod(mode)
    store, umask = Store(tmp_path), os.umask(0o077)
    try:
        with store.using([KEY]), store.lock(KEY), digests.remembering(store.folder("digests")):
            with store.publish(KEY) as draft:
                draft.write(X, VALUES)
            digests.content_of([Path(np.__file__)])
            modes = [stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*")]
    finally:
        os.umask(umask)
    assert len(modes) > 15 and {mode & 0o066 for mode in modes} == {others}


@pytest.mark.parametrize("values", [VALUES[0], VALUES.astype(float)], ids=["axes", "type"])
def test_an_array_must_be_as_it_is_declared(store, values):
    with pytest.raises(ValueError, match="x is declared as float32"), store.publish("c") as draft:
        draft.write(X, values)
    assert store.find("c") is None
