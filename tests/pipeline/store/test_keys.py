import numpy as np

from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.spec.recon import Recon
from sinoflow.pipeline.store import digests
from sinoflow.pipeline.store.keys import key_of


def test_a_key_follows_meaning_and_not_spelling():
    assert key_of(Recon(strength=1), 2.0) == key_of(Recon(), 2) != key_of(Recon(strength=2), 2)
    assert key_of(np.arange(3, dtype=">f4")) == key_of(np.arange(3, dtype="<f4"))


def test_a_file_counts_by_its_content_and_not_its_name(tmp_path):
    for name, value in ("a", 1), ("b", 1), ("c", 2):
        np.save(tmp_path / name, [value])
    a, b, c = (key_of(Source(f"{name}.npy", tmp_path)) for name in "abc")
    assert a == b != c


def test_a_digest_is_remembered_once_the_file_has_settled(tmp_path, monkeypatch):
    file, reads, read = tmp_path / "raw", [], digests.file_digest
    file.write_bytes(b"one")
    monkeypatch.setattr(digests, "file_digest", lambda path: reads.append(path) or read(path))
    with digests.remembering(tmp_path):
        for settled_s, total in (3600, 2), (-1, 3):
            monkeypatch.setattr(digests, "SETTLED_S", settled_s)
            assert digests.content_of([file]) == digests.content_of([file])
            assert len(reads) == total
