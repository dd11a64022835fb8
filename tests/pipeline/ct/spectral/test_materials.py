import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinoflow.pipeline import Geometry, InputError
from sinoflow.pipeline.ct.spectral.basis import Basis, Materials
from sinoflow.pipeline.ct.spectral.materials import material_named
from sinoflow.pipeline.ct.spectral.tube import Tube
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.spec.spectrum import Spectrum

FAN = Geometry("fan", np.arange(4.0), 1, 21, 2, 2, 500, 900)


@pytest.mark.parametrize(
    ("name", "kev", "cm2_per_g", "g_per_cm3"),  # from NIST's tables (Hubbell and Seltzer 1995)
    [
        ("water", 60, 0.2059, 1),
        ("Bone", 40, 0.6655, 1.92),
        ("bone", 100, 0.1855, 1.92),
        ("Aluminium", 80, 0.2018, 2.699),
        ("Fe", 100, 0.3717, 7.874),
        ("fat", 50, 0.2123, 0.95),
        ("polyethylene", 60, 0.1970, 0.93),
        ("C2F4 2.25", 80, 0.1632, 2.25),
        ("CsI", 100, 2.035, 4.51),
    ],
)
def test_attenuation_is_the_published_one(name, kev, cm2_per_g, g_per_cm3):
    assert material_named(name).mu_per_mm(kev) == pytest.approx(
        cm2_per_g * g_per_cm3 / 10, rel=3e-3
    )


@pytest.mark.parametrize(
    "typed",
    ["CaCO3 2.71", " CaCO3:2.71", "CaCO3  2.71 g/cm3", {"formula": "CaCO3", "density": 2.71}],
)
def test_a_formula_takes_its_density_in_several_ways(typed):
    (material,) = Materials.of(Spectrum(kvp=90, materials=typed)).bulk
    assert material.g_per_cm3 == 2.71 and dict(material.elements)["Ca"] == pytest.approx(
        0.4, abs=1e-3
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"metal": "titanum"},
            "spectrum.metal: there is no material 'titanum'. Did you mean 'titanium'",
        ),
        (
            {"materials": ["water", "CaCO3"]},
            "spectrum.materials: the formula CaCO3 needs its g/cm³",
        ),
        ({"materials": ["CaCO3 2710"]}, "Give it in g/cm³"),
        ({"materials": ["water", "muscle"]}, "muscle has .* and water .* Leave one of them out"),
        ({"metal": "pmma"}, "spectrum.metal: at 70 keV pmma"),
    ],
)
def test_materials_that_cannot_work_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        Materials.of(Spectrum(kvp=120, **keys))


@given(st.text("CaO3HFe()., :-e01N\n²", max_size=12))
def test_any_text_is_a_material_or_a_clear_error(text):
    try:
        assert 0 < material_named(text).mu_per_mm(70) < 100
    except InputError as error:
        assert "material" in str(error)


@pytest.mark.parametrize("at_kev", [25, 55, 90, 200])
def test_each_pure_material_converts_to_its_own_attenuation(at_kev):
    materials = Materials.of(Spectrum(kvp=120, materials=["bone", "water"], metal="iron"))
    conversion = Basis(materials, at_kev).conversion
    for material, densities in zip(
        materials.all, ([0.3, 1, 1.04], [1.06], [1.06, 1.3]), strict=True
    ):
        converted = np.interp(np.multiply(densities, material.mu_per_mm(at_kev)), *conversion)
        assert converted == pytest.approx(np.multiply(densities, material.mu_per_mm(70)), rel=1e-6)


def test_a_medical_tube_has_its_published_half_value_layer():
    """IEC 61267's RQR 9 is 120 kV behind about 3.7 mm of aluminium, with a layer of 5.0 mm."""
    tube = Tube.of(Spectrum(kvp=120, filters_mm={"Al": 3.7}), FAN)
    kev, photons = tube.photons()
    air_cm2_per_g = np.exp(
        np.interp(
            np.log(kev),
            np.log([15, 20, 30, 40, 50, 60, 80, 100, 150]),
            np.log([1.334, 0.5389, 0.1537, 0.06833, 0.04098, 0.03041, 0.02407, 0.02325, 0.02496]),
        )
    )
    kerma = photons * kev * air_cm2_per_g
    assert kerma @ np.exp(-5 * material_named("Al").mu_per_mm(kev)) / kerma.sum() == pytest.approx(
        0.5, abs=0.02
    )


def test_the_detector_and_a_lopsided_bowtie_shape_each_channels_spectrum(tmp_path):
    (tmp_path / "lines.csv").write_text("Energy (keV);Photons\n40;3\n100;1\n")
    keys = {"table": Source(str(tmp_path / "lines.csv")), "bowtie_mm": (0, 10)}
    passed = np.exp(-10 * material_named("Al").mu_per_mm(np.array([40, 100])))
    absorbed = 1 - np.exp(-0.5 * material_named("CsI").mu_per_mm(np.array([40, 100])))
    for more, signal in (
        ({"detector": "counting"}, np.array([3, 1])),
        ({"scintillator_mm": {"CsI": 0.5}}, np.array([120, 100]) * absorbed),
    ):
        for is_flipped in False, True:
            tube = Tube.of(Spectrum(**keys, **more), FAN, is_flipped)
            first, *_, last = tube.stated_spectra().of_channels(FAN)[:: -1 if is_flipped else 1]
            assert first == pytest.approx(signal / signal.sum())
            assert last == pytest.approx(signal * passed / (signal @ passed))


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("40000 1\n60000 2\n", "ends at 60000"),
        ("40 1 0\n60 2 0\n", "has 3 columns"),
        ("1 40\n9 50\n2 60\n", "neither rise nor fall"),
        ("40 1\n60 -2\n", "negative weights"),
        ("".join(f"{n * n} 1\n" for n in range(1, 13)), "uneven steps"),
    ],
)
def test_a_table_that_is_no_spectrum_is_refused(tmp_path, text, fault):
    (tmp_path / "tube.txt").write_text(text)
    with pytest.raises(InputError, match=f"^spectrum.table: .*tube.txt.* {fault}"):
        Tube.of(Spectrum(table=Source(str(tmp_path / "tube.txt"))), FAN)


@pytest.mark.parametrize(
    ("header", "weights"),
    [
        ("keV,photons per keV", lambda kev, widths: 1 + 0 * kev),
        ("Energy,Photons (per bin)", lambda kev, widths: widths),
        ("keV,energy fluence / keV", lambda kev, widths: kev),
    ],
)
def test_a_header_says_what_uneven_rows_count(tmp_path, header, weights):
    """The spectrum is even from 20 to 100 keV."""
    edges = np.geomspace(20, 100, 41)
    kev, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    rows = np.column_stack([kev, weights(kev, widths)])
    np.savetxt(tmp_path / "tube.csv", rows, "%.5f", ",", header=header, comments="")
    energies_kev, photons = Tube.of(
        Spectrum(table=Source(str(tmp_path / "tube.csv"))), FAN
    ).photons()
    assert np.average(energies_kev, weights=photons) == pytest.approx(60, abs=0.1)


def test_named_columns_may_stand_in_any_order_and_among_others(tmp_path):
    (tmp_path / "tube.csv").write_text("row,Photons,note,Energy (keV)\n1,3,a,40\n2,1,b,100\n")
    tube = Tube.of(Spectrum(table=Source(str(tmp_path / "tube.csv"))), FAN)
    assert np.array_equal(tube.photons(), [[40, 100], [3, 1]])
