import shutil

import pytest

from sinoflow.flows.service.inbox import Inbox
from sinoflow.flows.tracking.api import literal


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def names(inbox):
    return [arrival.out.name for arrival in inbox.arrivals()]


def test_a_scan_is_taken_once_across_restarts_and_again_when_it_changes(helix, folder):
    def restarted():
        return Inbox(folder, folder / "results", 0)

    for name in "abcd":
        shutil.copytree(helix, folder / name)
    inbox = restarted()
    states = "started", "completed", "failed", "not possible"
    for arrival, state in zip(inbox.arrivals(), states, strict=True):
        inbox.note(arrival, state)
    assert names(inbox) == ["a"]
    assert names(restarted()) == ["d", "a"]
    (folder / "c" / "counts.npy").write_bytes(b"mended")
    assert names(restarted()) == ["c", "d", "a"]


def test_a_scan_that_is_still_being_copied_waits(helix, folder, tmp_path):
    shutil.copytree(helix, folder / "a")
    assert names(Inbox(folder, tmp_path / "out", 3600)) == []
    assert names(Inbox(folder, tmp_path / "out", 0)) == ["a"]


def test_what_a_spec_names_is_no_scan_of_its_own(helix, folder, tmp_path):
    shutil.copy(helix / "scan.toml", folder / "loose.toml")
    inbox = Inbox(folder, tmp_path / "out", 0)
    inbox.note(*inbox.arrivals(), "failed")
    for name in "counts.npy", "other.npy", "other.npy.part", ".hidden":
        shutil.copy(helix / "counts.npy", folder / name)
    shutil.copytree(helix, folder / "2026" / "deep")
    assert names(inbox) == ["deep", "loose", "other"]


def test_text_for_the_dashboard_holds_no_markup():
    assert literal("![a](b)\n<i>") == r"\!\[a\]\(b\) \<i\>"
