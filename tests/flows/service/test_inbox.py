import shutil

import pytest

from sinoflow.flows.scans import name_of
from sinoflow.flows.service.inbox import Inbox


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def names(inbox):
    return sorted(name_of(arrival.scan) for arrival in inbox.arrivals())


def test_a_scan_is_taken_once_across_restarts_and_again_when_it_changes(helix, folder):
    def restarted():
        inbox = Inbox(folder, folder / "results", 0)
        inbox.forget("not possible")
        return inbox

    for name in "abcd":
        shutil.copytree(helix, folder / name)
    inbox = restarted()
    states = "started", "completed", "failed", "not possible"
    for arrival, state in zip(inbox.arrivals(), states, strict=True):
        inbox.note(arrival, state)
    assert names(inbox) == ["a"]
    assert names(restarted()) == ["a", "d"]
    (folder / "c" / "counts.npy").write_bytes(b"mended")
    assert names(restarted()) == ["a", "c", "d"]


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


def test_a_link_that_leads_in_a_circle_hides_no_scan(helix, folder, tmp_path):
    shutil.copytree(helix, folder / "a")
    for link in folder / "circle", folder / "circle.toml", folder / "a" / "circle":
        link.symlink_to(link.name)
    assert names(Inbox(folder, tmp_path / "out", 0)) == ["a"]
