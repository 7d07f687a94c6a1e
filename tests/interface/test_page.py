"""The web as a page in three dimensions: what it holds, and how it behaves in a browser."""

import base64
import html
import json
import re
import shutil
import sys
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
from astropy.cosmology import Planck18
from hypothesis import example, given
from hypothesis import strategies as st
from PIL import Image
from scipy.spatial import cKDTree

import torchridge as tr
from torchridge._cli.main import main
from torchridge._geometry.sky import unit_vectors

FIXTURES = Path(__file__).parents[1] / "fixtures"
MARKUP = '</title></script><img src=x onerror="console.error(1)"> $scene ${plotly} $x^2$ &amp; é'


@pytest.fixture(scope="module")
def box():
    return tr.find_filaments(tr.mocks.voronoi_box(3000, cells=6, background=0.5).points, box=100, bandwidth=4)


def scene_of(web, path, **options):
    def unpacked(value):
        if "bytes" not in value:
            return value
        return np.frombuffer(base64.b64decode(value["bytes"]), "<" + value["dtype"])

    assert web.plot(path, overwrite=True, **options) is None
    data = re.search(r'<script type="application/json" id="scene">(.*?)</script>', path.read_text("utf-8"))[1]
    return json.loads(data, object_hook=unpacked)


def points(scene, layer):
    return scene["layers"][layer]["points"].reshape(-1, 3)


def figures(scene, layer):
    return {figure["name"]: figure["values"] for figure in scene["layers"][layer]["figures"]}


def runs(scene):
    """Each unbroken line, with the number of its filament."""
    layer = scene["layers"]["filaments"]
    numbers = figures(scene, "filaments")["FILAMENT"][layer["owner"]]
    return list(zip(numbers, np.split(points(scene, "filaments"), layer["first"][1:-1]), strict=True))


def test_a_box_is_whole_and_its_lines_break_at_the_faces(box, tmp_path):
    scene = scene_of(box, tmp_path / "web.html")
    np.testing.assert_allclose(points(scene, "galaxies"), box.points("galaxies"), rtol=1e-6)
    np.testing.assert_allclose(points(scene, "filaments"), box.points("curves"), rtol=1e-6)
    for name in ("LENGTH", "WIDTH", "SIGNIFICANCE", "SIGNIFICANT"):
        np.testing.assert_allclose(figures(scene, "filaments")[name], box.filaments[name], rtol=1e-6)
    assert [number for number, line in runs(scene) for _ in line] == box.curves["FILAMENT"].tolist()
    assert len(runs(scene)) > len(box.filaments) and scene["notes"] == []
    assert max(np.abs(np.diff(line, axis=0)).max(initial=0) for _, line in runs(scene)) < 5


def test_a_slab_keeps_what_lies_in_it(box, tmp_path):
    scene, curves = scene_of(box, tmp_path / "web.html", slab=(20, 45)), box.curves
    within = curves[(curves["Z"] >= 20) & (curves["Z"] <= 45)]
    assert [number for number, line in runs(scene) for _ in line] == within["FILAMENT"].tolist()
    assert max(np.abs(np.diff(line, axis=0)).max(initial=0) for _, line in runs(scene)) < 5
    assert all(((z >= 20) & (z <= 45)).all() for z in (points(scene, name)[:, 2] for name in scene["layers"]))
    assert len(points(scene_of(box, tmp_path / "web.html", slab=(200, 300)), "filaments")) == 0


def test_the_sky_is_seen_with_north_up_and_east_to_the_left(tmp_path):
    web = tr.find_filaments(tr.mocks.cross(600, centre=(358, 20)).points, geometry="sphere", bandwidth="3deg")
    towards, right, up = points(scene_of(web, tmp_path / "web.html"), "galaxies").T
    east = (web.galaxies["RA"] - 358 + 180) % 360 - 180
    np.testing.assert_allclose((towards + 1) ** 2 + right**2 + up**2, 1, atol=1e-6)
    assert np.corrcoef(right, east)[0, 1] < -0.99 and np.corrcoef(up, web.galaxies["DEC"])[0, 1] > 0.99


def test_a_field_far_from_the_origin_keeps_its_digits(tmp_path):
    rows = tr.mocks.voronoi_box(500, dim=2).points.numpy()
    scene = scene_of(tr.find_filaments(rows + np.array([1e9, 0]), bandwidth=5), tmp_path / "web.html")
    name, shift = scene["axes"][0].split()
    assert (name, scene["axes"][1]) == ("X", "Y")
    np.testing.assert_allclose(points(scene, "galaxies")[:, 0], rows[:, 0] + (1e9 + float(shift)), atol=1e-4)


def test_a_cone_is_in_comoving_mpc(tmp_path):
    web = tr.find_filaments(tr.mocks.spiral(400).points, geometry="cone", bandwidth=(0.1, 0.01), graph=False)
    scene, ridge = scene_of(web, tmp_path / "web.html"), web.ridge
    distance = Planck18.comoving_distance(ridge["REDSHIFT"].value).value
    expected = unit_vectors(ridge["RA"].value, ridge["DEC"].value) * distance[:, None]
    np.testing.assert_allclose(points(scene, "filaments"), expected, atol=0.01)
    assert scene["axes"][0] == "X [Mpc]" and scene["layers"]["filaments"]["name"] == "ridge points"


def test_shells_stand_at_their_distances_unless_one_is_chosen(tmp_path):
    web = tr.read_web(FIXTURES / "v1" / "survey")
    every, one = (scene_of(web, tmp_path / "web.html", shell=shell) for shell in (None, 1))
    middle = (web.curves["D_MIN"] + web.curves["D_MAX"]) / 2
    np.testing.assert_allclose(np.linalg.norm(points(every, "filaments"), axis=1), middle, rtol=1e-5)
    assert len(points(one, "galaxies")) == web.shells["GALAXIES"][1] and one["axes"] == []


@pytest.mark.slow
def test_a_huge_web_stays_under_15_mb_and_says_what_it_left_out(box, tmp_path):
    box.write(tmp_path / "web.fits")
    web = tr.read_web(tmp_path / "web.fits")
    tables, copies = web._result.tables, 1 + 1_500_000 // len(box.curves)
    for name, count in (("GALAXIES", 500), ("NODES", 5000), ("FILAMENTS", copies), ("CURVES", copies)):
        tables[name] = tables[name][np.tile(np.arange(len(tables[name])), count)]
    for name, rows in (("FILAMENTS", len(box.filaments)), ("CURVES", len(box.curves))):
        tables[name]["FILAMENT"] += np.repeat(np.arange(copies, dtype=np.int32), rows) * len(box.filaments)
    scene = scene_of(web, path := tmp_path / "web.html", title="&" * 2000)
    assert 14e6 < path.stat().st_size < 15e6
    notes, shown = " ".join(scene["notes"]), figures(scene, "filaments")
    assert f"thinned at random to {len(points(scene, 'galaxies')):,} of 1,500,000" in notes
    assert f"best {len(shown['FILAMENT']):,} of {len(web.filaments):,} filaments" in notes and "nodes are" in notes
    assert shown["SIGNIFICANT"].sum() == web.filaments["SIGNIFICANT"].sum()
    for number, line in runs(scene)[::500]:
        own = box.points("curves")[(box.curves["FILAMENT"] == number % len(box.filaments)).tolist()]
        assert cKDTree(own).query(line)[0].max() < 1e-4


@given(st.text(st.characters(exclude_categories=["C", "Z"]), max_size=30))
@example(MARKUP)
def test_a_title_stays_text(box, tmp_path_factory, title):
    box.plot(path := tmp_path_factory.getbasetemp() / "titled.html", title=title, overwrite=True)
    shown = re.search("<h1>(.*?)</h1>", path.read_text("utf-8"))[1]
    assert "<" not in shown and html.unescape(shown) == title


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--shell", "1"], "no survey"),
        (["--slab", "3,1"], "ascending"),
        (["--fingers"], "--compress-fingers"),
        (["--title", "x" * 2001], "limit"),
    ],
)
def test_bad_requests_leave_no_page(box, flags, cause, tmp_path, capsys):
    box.write(web := tmp_path / "web.fits")
    assert main(["plot", str(web), "-o", str(tmp_path / "web.html"), *flags]) == 1
    assert cause in capsys.readouterr().err and list(tmp_path.iterdir()) == [web]


def test_without_plotly_a_run_is_refused_before_it_starts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    assert main(["find", str(FIXTURES / "v1" / "galaxies.csv"), "--plot", "web.html"]) == 1
    assert "extra 'plot'" in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.fixture
def visit(tmp_path):
    """Opens a web's page with no network. Afterwards, it must have asked for nothing and logged no error."""
    if not (program := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    faults = []
    with sync_playwright() as driver:
        flags = ["--enable-unsafe-swiftshader", "--host-resolver-rules=MAP * ~NOTFOUND"]
        page = driver.chromium.launch(executable_path=program, args=flags).new_context(offline=True).new_page()
        page.set_default_timeout(300_000)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("request", lambda request: request.is_navigation_request() or faults.append(request.url))

        def visit(web, **options):
            web.plot(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.html", **options)
            assert path.stat().st_size < 15e6
            page.goto(path.as_uri())
            return drawn(page)

        yield visit
    assert faults == []


def drawn(page):
    page.wait_for_selector("#view[aria-busy=false]")
    return page


def red_pixels(page):
    """Where the screen shows significant filaments, as (x, y)."""
    red, green, blue = np.asarray(Image.open(BytesIO(page.screenshot())).convert("RGB"), dtype=int).T
    pixels, view = np.argwhere((red - green > 90) & (abs(green - blue) < 40)), page.locator("#view").bounding_box()
    return pixels[pixels[:, 1] > view["y"]]


@pytest.mark.slow
def test_in_a_browser_it_switches_filters_turns_and_shows_figures(box, visit):
    box = tr.Web(type(box._result)(box._result.tables, box.meta | {"position_unit": MARKUP}))
    page, strong = visit(box, title=MARKUP), box.filaments[box.filaments["SIGNIFICANT"]]
    assert page.title() == page.inner_text("h1") == MARKUP and page.locator("img").count() == 0
    assert page.inner_text("#count").startswith(f"{len(strong)} of {len(box.filaments)} filaments")
    for name in ("galaxies", "nodes", "voids", "weak", "filaments"):
        before = page.screenshot(clip=page.locator("#view").bounding_box())
        page.click(f"#{name}")
        assert drawn(page).screenshot(clip=page.locator("#view").bounding_box()) != before
    assert len(red_pixels(page)) == 0
    for name in ("voids", "weak", "filaments"):
        page.click(f"#{name}")
    every, cut = len(red_pixels(drawn(page))), round(float(np.median(strong["SIGNIFICANCE"])), 1)
    page.fill("#significance", f"{cut:g}")
    pixels, kept = red_pixels(drawn(page)), strong[strong["SIGNIFICANCE"] >= cut]
    assert 100 < len(pixels) < 0.8 * every and page.inner_text("#count").startswith(f"{len(kept)} of")

    for x, y in pixels[:: len(pixels) // 20].tolist():  # Only a sample of a curve answers, and not all of its line.
        page.mouse.move(x, y)
        page.wait_for_timeout(300)
        if page.is_visible("#figures"):
            break
    shown = dict(line.split("\t") for line in page.inner_text("#figures").splitlines())
    (filament,) = kept[kept["FILAMENT"] == int(shown["FILAMENT"])]
    length, unit = shown["LENGTH"].split(" ", 1)
    assert float(length) == pytest.approx(filament["LENGTH"], rel=1e-3) and unit == MARKUP

    def eye():
        return np.array(page.evaluate("Object.values(view._fullLayout.scene._scene.getCamera().eye)"))

    first = eye()
    page.mouse.move(600, 400)
    page.mouse.down()
    page.mouse.move(750, 400, steps=4)
    page.mouse.up()
    page.mouse.wheel(0, -400)
    page.wait_for_function(
        f"Math.hypot(...Object.values(view._fullLayout.scene._scene.getCamera().eye)) < {0.97 * np.linalg.norm(first)}"
    )
    page.wait_for_timeout(500)
    moved = eye()
    assert moved @ first < 0.98 * np.linalg.norm(moved) * np.linalg.norm(first)
    page.click("#nodes")
    drawn(page)
    np.testing.assert_allclose(eye(), moved, atol=0.05)


@pytest.mark.slow
def test_in_a_browser_every_kind_of_result_opens(visit):
    rng = np.random.default_rng(0)
    for name in ("v1/web.fits", "v1/survey", "v2/web.fits.gz", "v2/map.fits.gz"):
        assert "shown" in visit(tr.read_web(FIXTURES / name)).inner_text("#count")
    whole_sky = tr.mocks.voronoi_sky(3000, (0, 360), (-90, 90), cell_size=50, width=1.5)
    assert len(red_pixels(visit(tr.find_filaments(whole_sky.points, geometry="sphere", bandwidth="4deg")))) > 500
    small = tr.mocks.cross(centre=(0, -30), arms=(0.03, 0.04), noise=5e-5)
    assert len(red_pixels(visit(tr.find_filaments(small.points, geometry="sphere", bandwidth="0.004deg")))) > 300
    sheet = rng.random((2000, 3)) * [20, 20, 0.5]
    assert len(red_pixels(visit(tr.find_filaments(sheet, box=20, bandwidth=2, dim=2)))) > 50


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tng100_z0.csv", {"box": 75, "bandwidth": 1.5}),
        ("sdss_dr7_volume_limited.fits", {"geometry": "cone", "bandwidth": "6Mpc"}),
    ],
)
def test_in_a_browser_real_webs_open(name, options, shared, visit):
    page = visit(tr.find_filaments(shared / "data" / name, **options))
    assert len(red_pixels(page)) > 3000
