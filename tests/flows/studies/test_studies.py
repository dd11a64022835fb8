import json

import pytest

from sinoflow.flows.cli.main import dispatch
from sinoflow.flows.studies import STUDIES, study
from sinoflow.pipeline.errors import InputError

# Each check takes the numbers of its study's claims, in their order, at the tiny size.


def check_patchwork(*claims):
    *scans, (with_field, without_field) = claims
    assert len(scans) == 8
    for plain, four_patches in scans:
        assert 0.45 * plain < four_patches < 0.7 * plain  # the paper has a half
    assert with_field < 0.015 and without_field > 1


def check_helical_bias_noise(ml_em, ml_trans):
    assert all(less_bias > 0.05 for less_bias in (*ml_em, *ml_trans))


def check_resolution_noise(transverse_mm, axial_mm, cost_ratio, iterations):
    assert transverse_mm[1] < 0.75 * transverse_mm[0]
    assert axial_mm[1] < 0.95 * axial_mm[0]
    assert cost_ratio[0] < 0.05
    from_zero, from_fdk = iterations
    assert from_fdk <= from_zero <= 15


def check_incomplete(truncated, interior, costs, ends):
    method_1, method_2, neither = truncated
    assert max(method_1, method_2) < 0.013 and neither > 0.02
    assert interior[1] < 0.012 < interior[0]
    assert max(costs[:2]) < 2.2 and costs[2] > 8
    assert max(ends[1:]) < 0.04 and ends[0] > 0.07


def check_metal(squares_hu, bone_per_cent):
    fbp, cheap, mix, full = squares_hu
    assert fbp > 60 and cheap > 1.5 * mix and mix > 2 * full and full < 5
    assert max(bone_per_cent[:3]) < -2.5 and abs(bone_per_cent[3]) < 1


def check_insert(line_mm, point_mm, layers_mm, unevenness, contrasts):
    for near_alone, near_joint, far_alone, far_joint in line_mm, point_mm:
        assert near_joint < 0.8 * near_alone and far_joint < 0.92 * far_alone
    assert layers_mm[1] < 0.85 * layers_mm[0]
    assert unevenness[1] < 0.085 and unevenness[0] > 0.25
    assert contrasts[1] > 1.4 * contrasts[0]


def check_normalisation(fewest_counts, most_counts, efficiencies, evaluations):
    assert fewest_counts[1] < 0.75 * fewest_counts[0]
    assert most_counts[1] < 0.95 * most_counts[0]
    assert efficiencies[0] < 0.036
    assert evaluations[0] < 0.6 * evaluations[1]


def check_nema(near, far, near_off_middle, far_off_middle, recovery, uniformity, spill_over):
    for central, outer in (near, far), (near_off_middle, far_off_middle):
        assert all(1 < fwhm_mm < 2.2 for fwhm_mm in central[:3])  # the crystals are 2 by 2.2 mm
        assert outer[0] > 1.3 * central[0] and outer[0] > 1.2 * outer[1]  # parallax is radial
        assert all(1.5 < outer[3 + axis] / outer[axis] < 3.5 for axis in range(3))
    assert recovery[0] < 0.7 and min(recovery[2:]) > 0.9
    assert uniformity[0] < 0.18 and max(spill_over) < 0.1


@pytest.mark.long
def test_nema_takes_a_builders_own_scanner_even_if_fbp_cannot(tmp_path):
    spec = tmp_path / "heads.toml"
    spec.write_text(
        "[data]\nevents = 'not yet.h5'\nfield_radius_mm = 11\n[[scanner.arrays]]\nblocks = [2, 1]\n"
        "crystals = [16, 8]\ncrystal_mm = [2, 2, 10]\nradius_mm = 20\nfirst_angle_deg = 90\n"
    )
    study("nema", tmp_path / "out", tmp_path / "store", 1, "tiny", spec)
    *points, quality = json.loads((tmp_path / "out/study.json").read_text())["claims"]
    assert len(points) == 2 and all("by OSEM" in claim["text"] for claim in points)
    across_mm, toward_heads_mm = points[0]["values"][:2]
    assert toward_heads_mm > 1.3 * across_mm
    assert "not measured" in quality["ours"] and quality["values"] == [16, 22]
    assert all("NEMA asks for FBP" in str(claim) for claim in points)
    with pytest.raises(InputError, match=r"--scanner: .* is no \.toml file"):
        study("nema", tmp_path / "other", tmp_path / "store", 1, "tiny", tmp_path / "a.hs")
    spec.write_text("[data]\n")
    with pytest.raises(InputError, match=r"heads\.toml: scanner: this key is missing"):
        study("nema", tmp_path / "other", tmp_path / "store", 1, "tiny", spec)


@pytest.mark.long
@pytest.mark.parametrize("name", STUDIES)
def test_the_study_bears_out_its_claims(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert dispatch(["study", name, "--tiny", "--out", "out"]) == 0
    claims = json.loads((tmp_path / "out/study.json").read_text())["claims"]
    page = (tmp_path / "out/study.html").read_text()
    assert page.count("<img") >= 2
    assert all(claim["ours"] in page for claim in claims)
    check = globals()[f"check_{name.replace('-', '_')}"]
    check(*(claim["values"] for claim in claims))


def test_an_unknown_study_is_named(capsys):
    assert dispatch(["study", "patchwerk"]) == 2
    assert "Did you mean 'patchwork'" in capsys.readouterr().err
