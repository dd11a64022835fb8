import numpy as np
import pytest

from pipeline import upkeep
from pipeline.cluster import Blocks, Cluster
from pipeline.errors import InputError
from pipeline.solve.checkpoint import Checkpoints
from pipeline.store import CorruptArtifact, Store

VALUES = np.arange(24, dtype=np.float32).reshape(6, 4)


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path)
    for key in "a", "b":
        with store.publish(key) as draft:
            draft.create("x", VALUES.shape, "float32", ("i", "j"), chunks=(2, 4))[...] = VALUES
            (draft.files / "note").write_text("right")
    return store


def test_a_failed_draft_leaves_the_old_artifact(store):
    with pytest.raises(ZeroDivisionError), store.publish("a") as draft:
        draft.write("x", -VALUES, ("i", "j"))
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
    dead, foreign = store.root / "drafts" / "c.0123456789ab", store.root / "drafts" / "thesis"
    for folder in dead, foreign:
        folder.mkdir()
    (store.root / "locks" / f"{dead.name}.lock").touch()
    with store.publish("d") as draft:
        store.sweep()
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
    theirs.save({"image": Blocks(cluster, (VALUES,))}, {"iterations": 1}, cluster)
    assert ours.record() == {"iterations": 1}
    theirs.save({"image": Blocks(cluster, (2 * VALUES,))}, {"iterations": 2}, cluster)
    assert ours.load(cluster) is None
    assert ours.record() == {"iterations": 2}
    assert np.array_equal(ours.load(cluster)["image"].parts[0], 2 * VALUES)
