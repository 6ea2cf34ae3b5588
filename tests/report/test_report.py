import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from molecules import blob, one_orientation
from scipy.spatial.transform import Rotation

from aspire_orbit.initial_model.tuning import SAME_START, SIGNIFICANT_SCORE
from aspire_orbit.refinement.tuning import SIGNIFICANT_FSC
from aspire_orbit.report import charts
from aspire_orbit.report.opening import HEADLINES
from aspire_orbit.report.page import ReportData, write_report
from aspire_orbit.report.written_list import WrittenList
from aspire_orbit.source.wedge import Wedge
from aspire_orbit.validation.causes import Cause

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
SECTIONS = ["verdict", "class-1", "next", "search", "picks", "data", "bands", "run"]
ROUND = {"log_likelihood": 60.0, "confidence": 0.9, "half_agreement": None, "change": 0.1}
ROUNDS = [ROUND, ROUND, ROUND | {"half_agreement": 0.95, "change": None}]
TRACE = [{"visits": 128, "log_likelihood": -0.1}, {"visits": 512, "log_likelihood": 2.0}]
FSC = [1, 1, 0.9, 0.7, 0.143, 0.1, 0, -0.05, 0]
OF_MOMENTS = {
    "reliable": True,
    "warnings": [],
    "n_particles": 1200,
    "resolution_angstrom": 28.41,
    "expected_correlation": 0.97,
    "symmetry": "C1",
    "fsc": FSC,
}
CLASS = OF_MOMENTS | {
    "starts_agree": 0.93,
    "held_back_score": 10.27,
    "beyond_search_score": SIGNIFICANT_FSC - 0.01,
    "reference": None,
    "fsc_curves": dict.fromkeys(["unmasked", "corrected", "x", "y", "z", "worst"], FSC),
    "unmasked_resolution_angstrom": 33.3,
    "corrected_resolution_angstrom": 29.5,
    "worst_resolution_angstrom": 51.2,
    "worst_direction": [0.0, 0.6, 0.8],
}
REFINEMENT = {
    "winning_starts": ["random 1"] * 2,
    "moments_correlation": 0.4,
    "starts": [
        {"start": name, "settled": True, "trace": TRACE} for name in ("moments", "random 1")
    ],
    "rounds": ROUNDS,
    "search_resolution_angstrom": 40.0,
    "rejected": {"not a particle": 30},
    "scores": {"edges": [-9, -3, 3, 9], "counts": [30, 200, 1000], "cut": -1.4},
    "tomograms": [
        {"name": "TS_1", "picks": 630, "kept": 610, "mirrored": False},
        {"name": "TS_2", "picks": 600, "kept": 590, "mirrored": False},
    ],
}
SUMMARY = {
    "reliable": True,
    "warnings": [],
    "resolution_angstrom": 28.41,
    "n_particles": 1200,
    "n_outliers": 0,
    "skipped": [],
    "box_size": 16,
    "working_box_size": 16,
    "pixel_size": 10.0,
    "working_pixel_size": 10.0,
    "noise_variance": 0.4,
    "method": "fit",
    "refined": True,
    "symmetry": "C1",
    "ell_max": 3,
    "shells": 4,
    "diameter_angstrom": 160.0,
    "fsc": FSC,
    "classes": [CLASS],
    "poses": "search",
    "input_kind": "boxes",
    "band_agreement": [1, 0.9, 0.8, -0.1],
    "condition_numbers": {"signal": [1, 4, 3, 1e30], "distribution": [1, 2, 8, 4]},
    "non_uniformity": 12.7,
    "band_non_uniformity": [None, 0.0, None, 40.0],
    "measurement": {
        "transfer_from": "ctf volumes",
        "missing_share": 0.33,
        "largest_tilt_degrees": None,
        "masked": False,
        "dark_protein": False,
        "inverted": False,
        "noise_spectrum": [3, 3, 2, 2, 1, 1, 1, 1, 1],
        "noise_spectrum_step": 1 / 16,
    },
    "refinement": REFINEMENT,
    "input": "particles.star",
    "command": "aspire-orbit reconstruct particles.star",
    "seed": 0,
    "versions": {"aspire-orbit": "0.1.0"},
    "seconds": {"moments": 1.3, "solve": 2.0},
}
UNREFINED = {"refined": False, "refinement": None, "classes": [OF_MOMENTS]}
DOUBTS = {
    "reliable": False,
    "causes": ["wrong_method"],
    "warnings": ["Too uniform. Use --method bispectrum."],
} | {key: None for key in CLASS if key.endswith("resolution_angstrom")}
REPAIRED = {
    "warnings": ["Some are padded.", "The defocus was fitted again."],
    "repair_warnings": ["The defocus was fitted again."],
    "repairs": [
        {"code": "ctf", "where": f"mic_{i}", "column": "rlnDefocusU", "old": 9000, "new": 21000}
        for i in range(300)
    ],
    "notes": ["It has D2 symmetry."],
}
UNRELIABLE = DOUBTS | {"classes": [CLASS | DOUBTS]}


DATA = ReportData(
    SUMMARY,
    blob()[None],
    np.random.default_rng(0).normal(size=(16,) * 3),
    one_orientation(Rotation.identity()),
    Wedge.from_tilt_range(-60, 60).transfer(16),
    Path("/data/out"),
    WrittenList("boxes", 16, 10.0, "plain", m_obstacle="it has no coordinates"),
)


@pytest.fixture
def render(tmp_path):
    def page(summary=(), **arrays):
        data = replace(DATA, summary=SUMMARY | dict(summary), **arrays)
        write_report(tmp_path / "report.html", data)
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return page


def words(page):
    body = page.partition("<body>")[2].partition("<script>")[0]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", body)).split())


def section(page, name):
    return words("<body><" + re.split("</section>|</header>", page.split(f'id="{name}"')[1])[0])


def test_a_reliable_run_opens_with_the_verdict_and_the_way_to_relion(render):
    page = render()
    assert words(page).startswith("This map is reliable Resolution: 28.4 Å")
    assert all(word in section(page, "verdict") for word in ("RELION", "map.mrc", "particles.star"))
    assert "no reference. Both half sets were aligned to one map up to 40.0 Å" in words(page)
    assert "relion_refine_mpi --i /data/out/particles.star" in section(page, "next")
    assert "M cannot take this list: it has no coordinates." in section(page, "next")
    assert re.findall(r'<(?:header|section) id="([\w-]+)"', page) == SECTIONS


def test_an_unreliable_run_gives_remedies_and_no_resolution(render):
    page = render(UNRELIABLE)
    assert words(page).startswith(f"This map is not reliable: {HEADLINES['wrong_method']}")
    assert section(page, "verdict").count(UNRELIABLE["warnings"][0]) == 1
    assert "28.4" not in words(page) and "Å" not in section(page, "verdict")
    assert 'id="next"' not in page and "RELION" not in section(page, "verdict")


def test_every_documented_cause_has_a_headline():
    manual = (Path(__file__).parents[2] / "docs/causes.md").read_text(encoding="utf-8")
    cells = " ".join(re.findall(r"^\| (`[^|]*)\|", manual, re.MULTILINE))
    assert {*HEADLINES} == {*Cause, *re.findall(r"`(\w+)`", cells)}


def test_causes_and_repairs_come_before_warnings_and_notes(render):
    warnings = REPAIRED["warnings"] + DOUBTS["warnings"]
    text = section(render(UNRELIABLE | REPAIRED | {"warnings": warnings}), "verdict")
    parts = ["Too uniform", "fitted again", "mic_0rlnDefocusU900021000", "padded", "D2 symmetry"]
    assert re.findall("|".join(parts), text) == parts
    assert "300 values were replaced" in text and "The other 100" in text


def test_the_fscs_give_their_resolutions_and_the_worst_direction(render):
    text = section(render(), "class-1")
    assert "28.4 Å masked, 29.5 Å corrected, 33.3 Å unmasked" in text
    assert "(0.0, 0.6, 0.8), at 51.2 Å" in text
    isotropic = CLASS | {"worst_direction": None, "worst_resolution_angstrom": None}
    assert "No direction has a measurably worse" in words(render({"classes": [isotropic]}))


@pytest.mark.parametrize(
    ("winner", "correlation", "summary", "expected"),
    [
        ("moments", 0.95, {}, "The moments decided"),
        ("moments", 0.6, {}, "The likelihood decided"),
        ("random 1", 0.95, {}, "The moments already held"),
        ("moments", 0.95, UNRELIABLE, "Neither"),
        ("reference", None, {}, "from the reference: the moments took no part"),
        ("listed poses", None, {"poses": "keep"}, "The listed poses decided"),
    ],
)
def test_the_moments_get_credit_only_for_a_map_that_they_held(
    render, winner, correlation, summary, expected
):
    search = {"winning_starts": [winner] * 2, "moments_correlation": correlation}
    assert expected in section(render(summary | {"refinement": REFINEMENT | search}), "bands")


@pytest.mark.parametrize(
    ("summary", "expected"),
    [
        ({"classes": [CLASS | {"reference": 1}]}, "starting from a reference"),
        ({"poses": "local"}, "starting from the poses in the list"),
        ({"poses": "keep"}, "at the poses in the list"),
    ],
)
def test_a_given_start_is_owned_up_to(render, summary, expected):
    verdict = section(render(summary), "verdict")
    assert expected in verdict
    assert "no reference" not in verdict


def test_the_evidence_stands_beside_its_limits(render):
    text = section(render({"classes": [CLASS | {"held_back_score": None}]}), "class-1")
    assert f"✓ 0.93 ≥ {SAME_START:g}" in text
    assert f"not made ≥ {SIGNIFICANT_SCORE:g}" in text
    assert f"✗ {SIGNIFICANT_FSC - 0.1:.1f} ≥ {SIGNIFICANT_FSC:g}" in text


def test_each_class_has_its_own_map_and_verdict(render):
    classes = [CLASS, CLASS | DOUBTS, CLASS | {"symmetry": "D2", "resolution_angstrom": 20.0}]
    maps = np.array([blob(centre=(x, 0, 0)) for x in (0, 0.1, 0.2)])
    page = render({"classes": classes}, maps=maps)
    assert "Reliable, to 28.4 Å" in section(page, "class-1")
    assert "Not reliable" in section(page, "class-2")
    assert "Reliable, to 20.0 Å" in section(page, "class-3")
    assert len(set(re.findall(r'data-map="([^"]+)"', page))) == 3
    commands = section(page, "next")
    assert "class_3.mrc" in commands and "--sym D2" in commands and "class_2" not in commands


def test_a_round_shows_only_what_it_measured():
    drawn = {each.name: list(each.x) for each in charts.rounds_chart(ROUNDS).series}
    assert drawn == {
        "Pose confidence": [1, 2, 3],
        "Half-map correlation": [3],
        "Map change": [1, 2],
    }


def test_thousands_of_tomograms_give_a_small_page_with_the_mirrored_first(render):
    tomograms = [
        {"name": f"TS_{i}", "picks": 50, "kept": i % 50 * (i != 7001), "mirrored": i == 7001}
        for i in range(9000)
    ]
    page = render({"refinement": REFINEMENT | {"tomograms": tomograms}})
    assert len(page) < len(render()) + 40_000
    assert "9,000 tomograms, 1 of them mirrored" in words(page)
    assert "Picks TS_7001 (mirrored)" in words(page)
    kept, mirrored = charts.tomograms_chart(tomograms).series
    assert len(mirrored.x) == 1
    np.testing.assert_allclose(kept.y, kept.x / 90, atol=2.5)


def test_a_list_of_poses_is_named_only_if_there_is_one(render):
    assert "particles.star" not in section(render(written=None), "verdict")


def test_a_real_run_names_its_final_folder(tomo_run):
    commands = section((tomo_run[1] / "report.html").read_text(encoding="utf-8"), "next")
    assert f"--i {tomo_run[1]}/particles.star" in commands


def test_a_real_run_has_its_curves_and_the_moments_share(tomo_run):
    summary = tomo_run[0].summary
    judged = summary["classes"][0]
    assert {len(curve) for curve in judged["fsc_curves"].values()} == {len(judged["fsc"])}
    np.testing.assert_allclose(judged["fsc_curves"]["corrected"][:5], judged["fsc"][:5], atol=0.02)
    assert 0 < summary["refinement"]["moments_correlation"] < 1
    assert len(summary["band_non_uniformity"]) == len(summary["band_agreement"])


def test_users_text_is_escaped(render):
    name = "\"'><script>alert(1)</script>&amp;{{ 7 * 7 }}\udcff.mrc"
    tomograms = [{"name": name, "picks": 2, "kept": 1, "mirrored": False}] * 2
    summary = {"input": name, "command": name, "warnings": [name], "skipped": [name]}
    summary["refinement"] = REFINEMENT | {"tomograms": tomograms}
    summary["repairs"] = [REPAIRED["repairs"][0] | {"where": name}]
    page = render(summary, folder=Path("<script>"))
    assert page.count("<script") == 1
    assert words(page).count(name.replace("\udcff", r"\udcff")) == 7
    assert "--i '<script>/particles.star'" in words(page)


def test_nothing_is_loaded_from_elsewhere(render):
    page = render()
    targets = re.findall(r'(?:src=|href=|url\()"?([^")]*)', page)
    assert targets
    assert all(target.startswith(("data:image/png;base64,", "#")) for target in targets)
    assert not re.search(r"<link|<iframe|@import|://|unsafe-", page)
    assert "default-src 'none'" in page


def test_a_long_list_of_skipped_boxes_is_cut_short(render):
    text = words(render({"skipped": [f"box{number}.mrc" for number in range(5000)]}))
    assert "5,000 skipped" in text
    assert "The other 4,950" in text
    assert "box50.mrc" not in text


@pytest.mark.parametrize(
    ("summary", "arrays", "expected"),
    [
        (
            dict.fromkeys(["pixel_size", "resolution_angstrom", "diameter_angstrom"])
            | {"refinement": REFINEMENT | {"search_resolution_angstrom": None}}
            | {"classes": [CLASS | {"resolution_angstrom": None}]},
            {"written": None},
            "Resolution: 4.0 voxels",
        ),
        ({"measurement": None}, {"transfer": None}, "no noise spectrum"),
        ({}, {"transfer": None}, "measured alike"),
        ({"command": None}, {}, "Called from Python"),
        (UNREFINED, {}, "run again without --no-refine"),
        (UNREFINED | {"input": None}, {"raw_box": None}, "--moments moments.npz"),
        ({"fsc": [1] * 9}, {}, "Nyquist"),
        *(
            (
                dict.fromkeys(["measurement", "condition_numbers", "band_agreement"], nothing)
                | {"input_kind": "images"},
                {"transfer": None},
                "each micrograph",
            )
            for nothing in (None, {})
        ),
        ({"refinement": REFINEMENT | {"starts": [], "rounds": []}}, {}, "1,200 were kept"),
    ],
)
def test_what_a_run_lacks_is_said_in_words(render, summary, arrays, expected):
    page = render(summary, **arrays)
    assert expected in words(page)
    assert not re.search(r"\b(nan|inf|None)\b", re.sub(r'"data:[^"]*"', "", page))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "volume",
    [
        np.zeros((12,) * 3),
        np.full((13,) * 3, 7.0),
        1e-30 * blob(17),
        np.random.default_rng(0).normal(size=(97,) * 3),
    ],
    ids=["zero", "flat", "faint", "noise"],
)
def test_any_map_gives_a_small_page(render, volume):
    transfer = np.zeros((len(volume), len(volume), len(volume) // 2 + 1))
    assert len(render(maps=volume[None], raw_box=volume, transfer=transfer)) < 600_000


# Uses the page in two frames, the second narrow and with scripts off, and writes what it saw.
READER = """<body><iframe width=1000 srcdoc="PAGE"></iframe>
<iframe width=390 sandbox="allow-same-origin" srcdoc="PAGE"></iframe>
<script>
onload = async () => {
  const [page, still] = [...document.querySelectorAll("iframe")].map((f) => f.contentDocument);
  const canvas = page.querySelector("canvas"), slider = page.querySelector("input"), seen = {};
  async function look(name) {
    await new Promise((done) => setTimeout(done, 400));
    const side = canvas.width, { data } = canvas.getContext("2d").getImageData(0, 0, side, side);
    let count = 0, right = 0, up = 0;
    for (let i = 0; i < side * side; i++) {
      if (data[4 * i + 3]) { count++; right += i % side / side - 0.5; up += 0.5 - i / side / side; }
    }
    seen[name] = [right / count, up / count, count / side / side];
  }
  await look("first");
  const press = () => canvas.dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowRight" }));
  for (let i = 0; i < 6; i++) press();
  await look("right");
  canvas.setPointerCapture = () => {};  // A made-up pointer cannot be captured.
  canvas.dispatchEvent(new PointerEvent("pointerdown", { clientY: canvas.clientWidth / 2 }));
  canvas.dispatchEvent(new PointerEvent("pointermove", { clientY: 0 }));
  await look("up");
  slider.value = 0.8;
  slider.dispatchEvent(new Event("input"));
  await look("tight");
  seen.threshold = page.querySelector("output").textContent;
  seen.heights = [page, still].map((each) => each.querySelector("canvas").clientHeight);
  seen.pictures = [...still.images].map((image) => image.naturalWidth);
  seen.colour = getComputedStyle(still.querySelector("h1")).color;
  const folded = still.querySelector("#verdict details"), repairs = folded.querySelector("table");
  seen.repairs = [repairs.checkVisibility()];
  folded.querySelector("summary").click();
  seen.repairs.push(repairs.checkVisibility());
  seen.overflow = still.documentElement.scrollWidth - still.documentElement.clientWidth;
  seen.curves = Object.fromEntries([...still.querySelectorAll("svg.chart")].map((chart) => {
    const lines = [...chart.querySelectorAll("polyline")].filter((line) => line.getBBox().width);
    return [chart.ariaLabel, new Set(lines.map((line) => getComputedStyle(line).stroke)).size];
  }));
  document.body.textContent = JSON.stringify(seen);
};
</script>"""


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_a_reader_turns_the_map_and_moves_its_threshold(render, tmp_path):
    summary = UNRELIABLE | REPAIRED | {"input": "<img src=x>"}
    page = render(summary, maps=5 * blob(32, (0.1, 0.2, -0.15))[None])
    (tmp_path / "reader.html").write_text(READER.replace("PAGE", html.escape(page)), "utf-8-sig")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--virtual-time-budget=9000", "--dump-dom"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [CHROMIUM, *flags, (tmp_path / "reader.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    seen = json.loads(words(dom))

    # Turns, and no mirror: (x, y, z) goes to (z, y, -x), and then to (z, -x, -y).
    for name, place in {"first": (0.1, 0.2), "right": (-0.15, 0.2), "up": (-0.15, -0.1)}.items():
        np.testing.assert_allclose(seen[name][:2], place, atol=0.025)
    assert 0 < seen["tight"][2] < seen["up"][2] / 2
    assert float(seen["threshold"]) == pytest.approx(4, rel=0.03)
    assert seen["heights"][0] > 300 and seen["heights"][1] == 0
    assert len(seen["pictures"]) == 12 and all(seen["pictures"])
    assert seen["repairs"] == [False, True] and seen["overflow"] == 0
    colours = {"Fourier shell correlation": 3, "FSC by direction": 5}
    colours |= {"Preferred orientation, by band": 1, "Half-map correlation, by band": 1}
    assert colours.items() <= seen["curves"].items()
    assert seen["colour"] == "rgb(179, 38, 30)", "the policy has blocked the style"
