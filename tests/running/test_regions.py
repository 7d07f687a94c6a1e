"""A run in regions against the same run whole."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree
from truth import assert_same_web, patch

import torchridge as tr
from torchridge._io.coordinates import Coordinates
from torchridge._io.results import file, stored
from torchridge._pipeline.spread import regions, sizing
from torchridge._web.regions import groups, judging, recipe
from torchridge._web.regions.tiling import Tiling


def box(count=6000, seed=0):
    return tr.mocks.voronoi_box(count, box=100, seed=seed).points.numpy()


def in_haloes():
    points, random = box(4000), np.random.default_rng(1)
    return np.concatenate([points, np.repeat(points[:500], 4, axis=0) + random.normal(0, 0.15, (2000, 3))]) % 100


def sky():
    return tr.mocks.voronoi_sky(6000).points


CASES = {
    "box": (box, {"box": 100, "bandwidth": 3}),
    "open": (box, {"bandwidth": 3, "denoise": "none"}),
    "auto": (in_haloes, {"box": 100, "recipe": "auto"}),
    "plane": (lambda: box()[:, :2], {"bandwidth": 1.5, "denoise": "std"}),
    "sky": (sky, {"geometry": "sphere"}),
    "starts": (box, {"box": 100, "bandwidth": 3, "start": "galaxies"}),
    "cone": (lambda: tr.mocks.voronoi_cone(4000).points, {"geometry": "cone"}),
}


def significant(web):
    return web.filaments[web.filaments["SIGNIFICANT"]]


def share_found(whole, split, box=None):
    """Of the whole run's significant samples, within a quarter of a bandwidth."""
    one, other = (web.points("curves").numpy()[web.curves["SIGNIFICANT"]] for web in (whole, split))
    if box:
        one, other = one % box % box, other % box % box
    widths = whole.meta["bandwidth"]
    scale = np.array([widths[0]] * (one.shape[1] - 1) + [widths[-1]])
    if "BANDWIDTH" in whole.curves.colnames:
        gaps = cKDTree(other).query(one)[0] / whole.curves["BANDWIDTH"][whole.curves["SIGNIFICANT"]]
    else:
        gaps = cKDTree(other / scale, boxsize=box and box / scale).query(one / scale)[0]
    return np.mean(gaps < 0.25)


def assert_one_web(whole, split, box=None):
    assert len(significant(whole)) > 10
    assert share_found(whole, split, box) >= 0.97
    assert significant(split)["LENGTH"].sum() == pytest.approx(significant(whole)["LENGTH"].sum(), rel=0.02)
    assert len(split.filaments) == pytest.approx(len(whole.filaments), rel=0.03)
    assert len(split.nodes) == pytest.approx(len(whole.nodes), rel=0.03)
    assert len(split.voids) == pytest.approx(len(whole.voids), rel=0.03, abs=1)
    assert split.meta["bandwidth"] == whole.meta["bandwidth"]
    for name in ("ridge", "nodes", "filaments", "curves", "galaxies", "voids", "groups"):
        assert getattr(split, name).colnames == getattr(whole, name).colnames
    np.testing.assert_array_equal(split.galaxies["KEPT"], whole.galaxies["KEPT"])


@pytest.mark.parametrize("case", CASES)
def test_regions_give_the_whole_runs_web(case):
    make, options = CASES[case]
    whole, split = tr.find_filaments(make(), **options), tr.find_filaments(make(), regions=5, **options)
    assert_one_web(whole, split, options.get("box"))
    true = split.nearest(make(), anywhere=True)
    np.testing.assert_allclose(split.galaxies["DISTANCE"], true["DISTANCE"], atol=1e-4)
    np.testing.assert_allclose(split.galaxies["NODE_DISTANCE"], true["NODE_DISTANCE"], atol=1e-4)
    assert np.mean(split.galaxies["NODE"] == true["NODE"]) > 0.999
    assert np.mean(split.galaxies["FILAMENT"] == true["FILAMENT"]) > 0.9  # Several meet at a node.


def test_randoms_are_those_of_the_whole_sample():
    options = {"geometry": "sphere", "recipe": "auto", "randoms": patch(40000, (130, 230), (0, 60))}
    points = tr.mocks.voronoi_sky(8000).points
    assert_one_web(tr.find_filaments(points, **options), tr.find_filaments(points, regions=3, **options))


def test_the_ways_of_a_huge_sample_give_the_same_web(monkeypatch):
    options = {"box": 100, "recipe": "auto"}
    whole = tr.find_filaments(in_haloes(), **options)
    monkeypatch.setattr(regions, "_LINKED_AT_ONCE", 0)
    monkeypatch.setattr(groups, "_ROWS_TO_A_TASK", 1000)
    monkeypatch.setattr(judging, "_MANY_GALAXIES", 0)
    split = tr.find_filaments(in_haloes(), regions=3, **options)
    assert_one_web(whole, split, 100)
    assert len(whole.groups) > 400
    np.testing.assert_array_equal(split.galaxies["GROUP"], whole.galaxies["GROUP"])


@pytest.mark.parametrize("options", [{"dim": 2}, {"graph": False}, {"nodes": False}, {"backend": "tensor"}])
def test_regions_give_the_same_ridge_points(options):
    whole, split = (
        tr.find_filaments(box(2500), box=100, bandwidth=5, **options, **more) for more in ({}, {"regions": 3})
    )
    assert len(whole.ridge) > 300 and len(split.ridge) == pytest.approx(len(whole.ridge), rel=0.01)
    gaps = cKDTree(split.points("ridge").numpy()).query(whole.points("ridge").numpy())[0]
    assert np.mean(gaps < 0.05) > 0.99
    assert split.galaxies.colnames == whole.galaxies.colnames
    if "DISTANCE" in whole.galaxies.colnames:
        assert np.median(np.abs(split.galaxies["DISTANCE"] - whole.galaxies["DISTANCE"])) < 0.01


def test_the_bootstrap_gives_the_whole_runs_uncertainties():
    whole, split = (
        tr.find_filaments(box(3000), box=100, bandwidth=4, bootstrap=20, **more) for more in ({}, {"regions": 3})
    )
    partner = cKDTree(split.points("ridge").numpy()).query(whole.points("ridge").numpy())[1]
    one, other = whole.ridge["UNCERTAINTY"], split.ridge["UNCERTAINTY"][partner]
    assert np.median(other) == pytest.approx(np.median(one), rel=0.1)
    assert np.corrcoef(np.log(one), np.log(other))[0, 1] > 0.8
    assert split.filaments.colnames == whole.filaments.colnames


@pytest.mark.parametrize("options", [{}, {"recipe": "auto"}])
@pytest.mark.parametrize("count", [40, 1500])
def test_regions_find_nothing_in_noise(count, options):
    points = np.random.default_rng(0).uniform(0, 100, (count, 3))
    whole, split = (tr.find_filaments(points, box=100, **options, **more) for more in ({}, {"regions": 4}))
    assert len(split.galaxies) == count and len(significant(split)) == len(significant(whole)) <= 2


def test_separate_fields_and_a_stray_keep_their_nearest_filaments():
    points = np.concatenate([box(2500), box(2500, seed=1) + np.array([900, 0, 0]), [[450, 700, 0]]])
    whole, split = (tr.find_filaments(points, bandwidth=4, **more) for more in ({}, {"regions": 7}))
    assert_one_web(whole, split)
    assert split.galaxies["DISTANCE"][-1] == pytest.approx(whole.galaxies["DISTANCE"][-1], rel=1e-3)


@given(st.integers(1, 12), st.sampled_from([(0.0, 0.0), (10.0, 10.0), (10.0, 0.0)]), st.floats(0, 4))
def test_each_row_has_one_home_and_is_in_every_margin_that_it_touches(count, periods, margin):
    rows = 10 * np.random.default_rng(count).random((400, 2)) ** 2
    tiling = Tiling(rows, periods, count)
    homes = tiling.homes(rows)
    assert sorted(np.concatenate(homes)) == list(range(400)) and np.ptp([len(own) for own in homes]) <= 3
    tree = cKDTree(rows, boxsize=periods)
    for home, near in zip(homes, tiling.near(rows, margin), strict=True):
        assert set().union(*tree.query_ball_point(rows[home], margin)) <= set(near)


def test_a_task_gets_only_its_regions_galaxies():
    class Watching(ThreadPoolExecutor):
        def submit(self, run, function, shared, job):
            if function is recipe.trace_region:
                assert len(pickle.dumps(shared)) < 5000
                sizes.append(len(job.value[0].galaxies.y))
            return super().submit(run, function, shared, job)

    sizes, points = [], np.concatenate([box(2000) + np.array([100 * step, 0, 0]) for step in range(12)])
    with Watching(1) as pool:
        web = tr.find_filaments(points, box=[1200, 100, 100], bandwidth=4, regions=12, executor=pool)
    assert len(significant(web)) > 100 and len(sizes) == 12
    assert max(sizes) < 1.1 * len(points) * (100 + 2 * 9 * 4) / 1200  # With margins of nine bandwidths.


def test_a_run_that_would_not_fit_is_split_with_a_note(monkeypatch):
    points = np.concatenate([box(2000) + np.array([100 * step, 0, 0]) for step in range(12)])
    options = {"box": [1200, 100, 100], "bandwidth": 4}
    whole = tr.find_filaments(points, **options)
    monkeypatch.setattr(sizing, "_IDLE_BYTES", 0)
    monkeypatch.setattr(sizing, "machine_memory", lambda: 1e8)
    split = tr.find_filaments(points, **options)
    assert split.meta["options"]["regions"] > 2 and "would not fit" in " ".join(split.meta["notes"])
    assert len(split.filaments) == pytest.approx(len(whole.filaments), rel=0.03) and len(whole.filaments) > 100
    tighter, looser = (tr.find_filaments(points, memory=gb, **options).meta["options"]["regions"] for gb in (0.05, 1))
    assert tighter > looser == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"regions": 0}, "regions"),
        ({"regions": 10**5}, "10,000"),
        ({"regions": 2, "memory": 3}, "memory"),
        ({"memory": 0.1}, "give more --memory"),
        ({"regions": 2, "footprint": "none"}, "mean density"),
    ],
)
def test_regions_that_cannot_be_had_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        tr.find_filaments(box(500), **options)


def test_large_tables_are_written_and_opened_without_being_held(tmp_path, monkeypatch):
    held = tr.find_filaments(box(2500), box=100, bandwidth=5, regions=2)
    for module in (regions, file):
        monkeypatch.setattr(module, "LARGE", 1000)
    monkeypatch.setattr(stored, "_BLOCK", 5000)
    with monkeypatch.context() as guard:
        guard.setattr(stored.StoredTable, "load", lambda *_: pytest.fail("a large table was read"))
        tr.find_filaments(box(2500), box=100, bandwidth=5, regions=2).write(tmp_path / "web.fits")
        opened = tr.read_web(tmp_path / "web.fits")
        opened.write(tmp_path / "web.fits", overwrite=True)
    with fits.open(tmp_path / "web.fits") as hdus:
        hdus.verify("exception")
        np.testing.assert_array_equal(hdus["CURVES"].data["SIGNIFICANT"], held.curves["SIGNIFICANT"])
    assert len(held.curves) > 500
    assert_same_web(pickle.loads(pickle.dumps(opened)), held)


@pytest.mark.slow
@pytest.mark.parametrize("is_auto", [False, True])
@pytest.mark.parametrize(
    ("name", "always", "published"),
    [
        ("sdss_z005.txt", {}, {}),
        ("tng100_z0.csv", {"box": 75}, {"bandwidth": 1}),
        ("sdss_dr7_volume_limited.fits", {}, {"geometry": "flat", "bandwidth": "3Mpc"}),
    ],
)
def test_real_samples_in_eight_regions_show_no_cuts(shared, name, always, published, is_auto, monkeypatch):
    def watched(chart, sample, *rest):
        found = population(chart, sample, *rest)
        cuts.extend([chart, sample.ruler, found[0].tiling])
        return found

    def at_cuts(web, points):
        """The number within a bandwidth of a region that is not their own."""
        chart, ruler, tiling = cuts
        own = Coordinates.from_meta(web.meta).ruler
        y = chart.scaled(points if own == ruler else ruler.native(own.place(points)))
        return int((np.sum([box.distance(y) < 1 for box in tiling.boxes], axis=0) > 1).sum())

    def loose_ends(web):
        ends = np.flatnonzero(np.diff(web.curves["FILAMENT"], prepend=-1, append=-1))
        points = web.points("curves").numpy()[np.concatenate([ends[:-1], ends[1:] - 1])]
        return points[cKDTree(points).query(points, 2)[0][:, 1] > 1e-3 * web.meta["bandwidth"][0]]

    cuts, population = [], recipe._population
    monkeypatch.setattr(recipe, "_population", watched)
    catalog, options = tr.read_catalog(shared / "data" / name), always | ({"recipe": "auto"} if is_auto else published)
    whole, split = tr.find_filaments(catalog, **options), tr.find_filaments(catalog, regions=8, **options)
    assert_one_web(whole, split, always.get("box"))
    for places in (loose_ends, lambda web: web.points("nodes").numpy()):
        assert 0 < at_cuts(split, places(split)) <= 1.03 * at_cuts(whole, places(whole)) + 2
