import httpx
import pytest

from sinoflow.flows.service.reports import report_listener, serve_reports
from sinoflow.pipeline.errors import InputError

AUTH = "sinoflow", "pässword"


@pytest.fixture
def reports(tmp_path):
    for name in "out/a <b> #1?/report.html", "out/a/.sinoflow/scan.path", "private.txt":
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
    (tmp_path / "out/link.txt").symlink_to(tmp_path / "private.txt")
    return serve_reports(tmp_path / "out", report_listener(0), ":".join(AUTH))


def get(address, auth=AUTH, **options):
    return httpx.get(address, auth=auth, trust_env=False, timeout=60, **options)


def test_a_report_needs_the_password(reports):
    address = reports.address_of(reports.folder / "a <b> #1?/report.html")
    assert address.startswith("http://127.0.0.1:")
    assert get(address).text == "out/a <b> #1?/report.html"
    assert get(address, None).status_code == get(address, ("sinoflow", "guess")).status_code == 401
    assert get(address, headers={"Host": "other.invalid"}).status_code == 400


@pytest.mark.parametrize(
    "path", ["", "a/", "link.txt", "%2e%2e/private.txt", "a/.sinoflow/scan.path"]
)
def test_nothing_is_served_but_the_results(reports, path):
    assert get(f"{reports.origin}{reports.prefix}/{path}").status_code == 404


def test_a_file_outside_the_folder_has_no_address(reports):
    for name in "../private.txt", "link.txt", "a/.sinoflow/scan.path":
        assert reports.address_of(reports.folder / name) is None


def test_the_port_of_the_last_time_is_taken_again_if_it_is_free():
    with report_listener(None) as first:
        port = first.getsockname()[1]
    with report_listener(None) as second:
        assert second.getsockname()[1] == port
        with report_listener(None) as third:
            assert third.getsockname()[1] != port
        with pytest.raises(InputError, match="--report-port"):
            report_listener(port)
