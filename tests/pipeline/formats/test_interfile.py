"""An Interfile sinogram is read as STIR and Siemens mean it, or refused with the reason."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.contents import files_of
from sinoflow.pipeline.formats.interfile.reading import open_sinogram
from sinoflow.pipeline.formats.layouts import describe
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.template import spec_text
from sinoflow.pipeline.pet.foreign.matching import fitted, matched
from sinoflow.pipeline.pet.foreign.rebinning import Rebinning
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from tests.pipeline.pet import scanners

from .sinograms import Ring, save_siemens, save_stir

SHORT = "number format := signed integer\nnumber of bytes per pixel := 2"
TYPE = "number of scan data types:=1\nscan data type description[1]"
GEOMETRY = "Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)"


def zeros(ring):
    return np.zeros((len(ring.planes), ring.detectors // 2 // ring.mashing, ring.positions))


def laid_out(path, file=None, span=1):
    """Return the header's scanner's lines, and the file's values on them as (pair, plane)."""
    scanner = build_scanner(ScannerSpec(**describe(path).tables["scanner"]))
    lines, file = (
        build_lines(scanner, Binning(span=span))["SS"],
        file or open_sinogram(Source(str(path))),
    )
    rebinning = Rebinning(lines, matched(lines.a, file.layout.cylinder, path), file.layout)
    return lines, rebinning.on_lines(file.read, np.arange(len(lines.pairs)))


def ends_mm(lines, pair, plane, reach_mm):
    """Return a line's ends at the radius at which the photons stop, the lower x first."""
    ends = lines.a.centres_mm()[lines.rings[plane], lines.pairs[pair]]
    ends[:, :2] *= reach_mm / np.hypot(*ends[0, :2])
    return ends


def is_among(ends, lines_mm):
    return any(np.allclose(ends[::way], line, atol=0.01) for way in (1, -1) for line in lines_mm)


@given(
    ring=st.builds(
        Ring,
        positions=st.sampled_from([29, 30]),
        span=st.integers(1, 4),
        mashing=st.sampled_from([1, 2]),
        offset_deg=st.sampled_from([0, -7.3]),
        most=st.integers(3, 5),
    ),
    dtype=st.sampled_from(["<f4", ">f4", ">f8", "u1", ">i2", "<u4"]),
    orders=st.tuples(st.booleans(), st.booleans()),
    skip=st.sampled_from([0, 7]),
    times=st.sampled_from([1, 3]),
    line_end=st.sampled_from([b"\n", b"\r", b"\r\n"]),
    seed=st.integers(0, 2**32),
)
def test_a_bins_counts_reach_its_own_crystals(
    tmp_path_factory, ring, dtype, orders, skip, times, line_end, seed
):
    values = np.stack([zeros(ring)] * times)
    time, plane, view, position = np.random.default_rng(seed).integers(values.shape)
    values[time, plane, view, position] = 120
    path = tmp_path_factory.mktemp("bins") / "a.hs"
    save_stir(path, ring, values, dtype, *orders, skip, "image scaling factor[1] := 0.5\n")
    path.write_bytes(path.read_bytes().replace(b"\n", line_end))
    views = slice(view * ring.mashing, (view + 1) * ring.mashing)
    expected = [
        (ring.point_mm(first, r), ring.point_mm(second, s))
        for first, second in zip(*(end[views, position] for end in ring.ends), strict=True)
        for r, s in ring.planes[plane]
    ]
    lines, found = laid_out(path)
    assert_allclose(found[found > 0], [60 / len(expected)] * len(expected), 1e-6)
    assert all(is_among(ends_mm(lines, *line, 45), expected) for line in np.argwhere(found))


def test_siemens_keeps_the_delayeds_after_the_times_of_flight(tmp_path):
    ring, rng = Ring(span=3, most=4, positions=20), np.random.default_rng(0)
    prompts, delayeds = rng.poisson(zeros(ring) + [[[[3]]]] * 5), rng.poisson(zeros(ring) + 2)
    path = save_siemens(tmp_path / "a.s.hdr", ring, prompts, delayeds)
    file, views = open_sinogram(Source(str(tmp_path / "a.s"))), np.array([0, 1, 7, 31])
    assert_allclose(file.read(views), prompts.sum(axis=0).transpose(1, 2, 0)[views])
    assert_allclose(file.delayeds.read(views), delayeds.transpose(1, 2, 0)[views])
    assert set(laid_out(path, file.delayeds, span=3)[1].round(4).flat) == set(delayeds.flat)
    found = describe(tmp_path)
    keys = "span", "max_ring_difference", "half_life_s", "field_radius_mm"
    assert [found.tables["data"][key] for key in keys] == [3, 4, 6586.2, 22.2]
    assert found.tables["patient"] == {"position": "FFS", "nuclide": "F-18"}
    assert "5 bins of time of flight" in str(found.notes)
    assert {file.name for file in files_of(Source(str(path)))} == {"a.s.hdr", "a.s"}


def test_the_mmr_has_the_scanner_of_its_list_mode(tmp_path, shared_data):
    ring = Ring(504, 64, positions=2, most=0)
    save_siemens(
        tmp_path / "a.s.hdr", ring, zeros(ring), zeros(ring), "!originating system:=2008\n"
    )
    assert (
        describe(tmp_path).tables["scanner"] == describe(shared_data / "pet-mmr").tables["scanner"]
    )


def test_arc_corrected_bins_are_evenly_spaced(tmp_path):
    ring = Ring(rings=1, most=0, positions=21)
    values = zeros(ring)
    values[0, 0, 19] = 8  # 27 mm toward STIR's +x
    path = save_stir(tmp_path / "a.hs", ring, values, more="Default bin size (cm) := 0.3\n")
    path.write_text(path.read_text().replace("{None}", "{arc correction}"))
    lines, found = laid_out(path)
    middles_mm = [ends_mm(lines, pair, 0, 45).mean(axis=0) for pair in np.flatnonzero(found)]
    assert found.sum() == pytest.approx(8)
    assert np.average(middles_mm, 0, found[found > 0])[0] == pytest.approx(-27, abs=0.3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pixel := 4", "pixel := 8", "Copy both files again"),
        ("!END", f"{SHORT}\n!END", "describes only"),
        ("; a remark", "; sinoflow array := [1]\n;", "no table in JSON"),
        ("float", "ASCII", "'ASCII' of 4 bytes"),
        ("; a remark", "%compression := on\n;", "intfcompr"),
        ("; a remark", "number of time frames := 2\n;", "a header of its own"),
        ("; a remark", f"{TYPE}:=net trues\n;", "net trues"),
        ("; a remark", "%number of normalization components := 8\n;", "components"),
        ("; a remark", f"{GEOMETRY} := Generic\n;", "geometry Generic"),
        ("; a remark", "image scaling factor[1] := {1, 2}\n;", "differs between segments"),
        ("applied corrections := {None}", "", "arc-corrected, or does not say"),
        ("Inner ring", "Outer ring", "does not describe its scanner"),
        ("ring := 64", "ring := 66", "32 views"),
        ("rings := 6", "rings := 7", "do not lie on 7 rings"),
        ("[3] := view", "[3] := energy", "not a sinogram's"),
        ("{ -5,", "{ ", "must list 11 whole numbers"),
        ("a.s", "b.s", "which is missing"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, old, new, message):
    path = save_stir(tmp_path / "a.hs", Ring(), zeros(Ring()))
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        describe(path)


def test_an_edited_header_is_read_as_stir_reads_it_or_is_doubted(tmp_path):
    path = save_stir(tmp_path / "a.hs", Ring(), zeros(Ring()), more="view offset (degrees) := 2\n")
    text = path.read_text()
    path.write_text(text + "View offset (degrees) := 3\nimage scaling factor[1] := 5\n")
    file = open_sinogram(Source(str(path)))
    assert (file.layout.cylinder.offset_deg, file.scale, describe(path).notes[1:]) == (2, 1, [])
    for old, new, words in (
        ("[1] := 36", "[1] := 35", "has 4,608 bytes more than a.hs describes"),
        ("Average", "originating system := RATPET\n;", "STIR takes that of the RATPET"),
    ):
        path.write_text(text.replace(old, new))
        assert words in str(describe(path).notes)
    path.with_suffix(".s").write_bytes(b"")
    with pytest.raises(InputError, match="is a template"):
        describe(path)


@settings(max_examples=120)
@given(
    is_siemens=st.booleans(),
    edits=st.lists(
        st.tuples(
            st.integers(0, 40),
            st.sampled_from(["", "0", "-1", "3", "2.5", "1e99", "9" * 12, "{}", "{1,x}", "nan"]),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_a_damaged_header_gives_a_message(tmp_path_factory, is_siemens, edits):
    ring, folder = Ring(16, 3, 8, most=2), tmp_path_factory.mktemp("damaged")
    if is_siemens:
        path = save_siemens(folder / "a.s.hdr", ring, zeros(ring), zeros(ring))
    else:
        path = save_stir(folder / "a.hs", ring, zeros(ring))
    lines = path.read_text().split("\n")
    for place, value in edits:
        lines[place % len(lines)] = f"{lines[place % len(lines)].partition(':=')[0]}:={value}"
    path.write_text("\n".join(lines))
    with suppress(InputError):
        spec_text(describe(path), folder)
        file = open_sinogram(Source(str(path)))
        assert file.read(np.array([0])).shape == (1, file.layout.positions, file.layout.planes)
        assert file.layout.plane_of.max() < file.layout.planes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"detectors": 100}, "spaced otherwise"),
        ({"detectors": 224}, "spaced otherwise"),
        ({"radius_mm": 80}, "from the axis"),
        ({"rings": 11}, "8 rings span"),
        ({"ring_mm": 2, "rings": 17}, "8 rings span"),
    ],
)
def test_another_scanner_is_refused(change, message):
    array = scanners.scanner(insert=None).detectors[0]
    cylinder = fitted(array).cylinder
    assert (cylinder.detectors, cylinder.rings, cylinder.ring_mm) == (108, 9, 4)
    with pytest.raises(InputError, match=message):
        matched(array, replace(cylinder, **change), "a.hs")


def test_interfile_describes_neither_layers_nor_panels(tmp_path):
    table = scanners.write_table(tmp_path / "box.csv", scanners.box_of_panels())
    box = build_scanner(ScannerSpec(table=table, crystal_mm=(4, 4, 10)))
    for scanner in box, scanners.scanner({"layers": 2}, None):
        with pytest.raises(InputError, match="Interfile describes a cylinder"):
            fitted(scanner.detectors[0])
