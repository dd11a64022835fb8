import os
import pwd
import tempfile

from sinoflow.flows.engine import home


def test_prefects_files_find_a_place_for_a_user_without_a_home(tmp_path, monkeypatch):
    for name in "HOME", "XDG_STATE_HOME", "SINOFLOW_HOME":
        monkeypatch.setenv(name, "")  # so that each is put back afterwards
        monkeypatch.delenv(name)
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    environment = home.environment()
    expected = str(tmp_path / f"sinoflow-{os.getuid()}" / "state")
    assert environment["SINOFLOW_HOME"] == environment["HOME"] == expected
