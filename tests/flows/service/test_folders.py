from pathlib import Path

from sinoflow.flows.service import folders


def scan_at(path):
    path.mkdir(parents=True)
    (path / "scan.toml").touch()
    return path


def test_a_watched_scan_is_named_with_the_folders_above_it(tmp_path):
    scan = scan_at(tmp_path / "in/a/scan1")
    for given in scan, scan / "scan.toml":
        folder = folders.folder_of_scan(tmp_path / "out", tmp_path / "in", given)
        assert folder == tmp_path / "out/a/scan1"


def test_scans_of_one_name_keep_folders_of_their_own(tmp_path):
    scans = [scan_at(tmp_path / name) for name in ("a/scan1", "b/scan1", "c/b/scan1")]
    for _ in range(2):
        found = [folders.folder_of_scan(tmp_path / "out", None, scan).name for scan in scans]
        assert found == ["scan1", "b-scan1", "c-b-scan1"]


def test_files_that_differ_in_their_ending_alone_keep_folders_of_their_own(tmp_path):
    found = []
    for name in "scan.h5", "scan.nxs":
        (tmp_path / name).touch()
        found.append(folders.folder_of_scan(tmp_path / "out", tmp_path, tmp_path / name).name)
    assert found == ["scan", "scan.nxs"]


def test_a_further_run_takes_no_folder_with_an_image_nor_that_of_another_scan(tmp_path):
    out = tmp_path / "out"
    first = folders.folder_of_scan(out, None, scan_at(tmp_path / "x"))
    assert folders.next_free(first) == first
    (first / "run.json").touch()
    assert folders.next_free(first) == first
    (first / "image.nii").touch()
    folders.folder_of_scan(out, None, scan_at(tmp_path / "x-run2"))
    Path(out / "x-run3").touch()
    assert folders.next_free(first) == out / "x-run4"


def test_only_a_folder_without_results_is_removed(tmp_path):
    out = tmp_path / "out"
    unused, used = (folders.folder_of_scan(out, None, scan_at(tmp_path / n)) for n in "ab")
    (used / "notes.txt").touch()
    for folder in unused, used:
        folders.remove_if_unused(folder)
    assert list(out.iterdir()) == [used] and (used / "notes.txt").exists()


def test_a_name_with_dots_in_front_gets_a_plain_folder_among_the_results(tmp_path):
    for name, expected in ("...toml", "scan"), (".night.toml", "night"):
        (tmp_path / name).touch()
        folder = folders.folder_of_scan(tmp_path / "out", None, tmp_path / name)
        assert folder == tmp_path / "out" / expected
