"""Fingers of God, selection functions, growing bandwidths and redshift errors."""

import numpy as np
import pytest
import torch
from astropy.cosmology import Planck18
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm as gaussian
from truth import assert_same_web, flat, patch

import torchridge as tr
from torchridge._geometry.cosmology import Distances
from torchridge._geometry.growth import GrowingRuler, fit_growth
from torchridge._geometry.rows import norm, unit
from torchridge._geometry.sky import sky_angles, unit_vectors
from torchridge._pipeline.photometric import Redrawing, chance_within
from torchridge._web.grouping.fingers import compress_fingers

DISTANCES = Distances("Planck18")
QUICK = {"graph": False, "nodes": False, "mesh_spacing": 3}
FIELD = {"ra": (150, 190), "dec": (0, 30)}


def seen(placed, **columns):
    return Table(
        dict(zip(("ra", "dec"), sky_angles(placed), strict=True)) | {"z": DISTANCES.redshift(norm(placed))} | columns
    )


def placed_rows(table, column="REDSHIFT"):
    return unit_vectors(table["RA"].value, table["DEC"].value) * DISTANCES.comoving(table[column].value)[:, None]


def anywhere(placed, margin):
    return np.ones(len(placed), dtype=bool)


def along_sight(web):
    curves = web.curves[web.curves["SIGNIFICANT"]]
    assert len(curves) > 500
    heading = np.column_stack([curves[f"D{axis}"] for axis in "XYZ"])
    return np.mean(np.abs((heading * unit(placed_rows(curves))).sum(1)) > 0.9)


def falling(count, scale=60.0, seed=0):
    """Unclustered rows whose density falls as exp(-r / scale), from 60 to 260 Mpc."""
    rng = np.random.default_rng(seed)
    radii = rng.gamma(3, scale, 20 * count)
    return rng.permutation(patch(count, seed=seed, **FIELD)) * radii[(radii > 60) & (radii < 260)][:count, None]


@pytest.fixture(scope="module")
def box():
    mock = tr.mocks.in_haloes(tr.mocks.voronoi_box(1500, box=50, cells=5, width=0.5, clusters=0.05), 0.08)
    return {"points": mock.points, "box": 50, "groups": mock.haloes.numpy()}


@pytest.mark.slow
def test_a_mock_survey_has_the_boxs_density_and_virial_velocities(box):
    still, moving = (tr.mocks.survey_of_box(**box, redshifts=(0.0, 0.04), velocities=scale) for scale in (0, 1))
    volume = Planck18.comoving_volume(0.04).value * Planck18.h**3
    assert len(still) == pytest.approx(len(box["points"]) * volume / 50**3, rel=0.03)
    gap = (placed_rows(still) * Planck18.h - box["points"].numpy()[still["SOURCE"]]) / 50
    np.testing.assert_allclose(gap, gap.round(), atol=1e-6)
    inner = moving[moving["COSMOLOGICAL_REDSHIFT"] < 0.028]
    rich = inner[np.bincount(box["groups"])[box["groups"][inner["SOURCE"]]] == 300]
    speed = 299_792.458 * (rich["REDSHIFT"] - rich["COSMOLOGICAL_REDSHIFT"]) / (1 + rich["COSMOLOGICAL_REDSHIFT"])
    mass = 300 / len(box["points"]) * Planck18.Om0 * 2.775e11 * 50**3  # Suns over h.
    radius = np.cbrt(mass / (200 * 2.775e11 * 4 * np.pi / 3))
    assert speed.std() == pytest.approx(np.sqrt(4.301e-9 * mass / radius / 2), rel=0.1)


@pytest.mark.slow
def test_a_mock_survey_has_its_flux_limit_mask_and_errors(box):
    options = {"redshifts": (0.02, 0.04), "velocities": 0, "mask": np.arange(192) < 40, "redshift_errors": (1e-4, 1e-3)}
    every, bright = (tr.mocks.survey_of_box(**box, **options, magnitude_limit=limit) for limit in (None, 16))
    assert (
        (every[every["MAGNITUDE"] <= 16] == bright).all()
        and 0 < len(bright) < 0.3 * len(every)
        and every["DEC"].min() > 25
    )
    inner = every[np.abs(every["COSMOLOGICAL_REDSHIFT"] - 0.03) < 0.006]
    assert ((inner["REDSHIFT"] - inner["COSMOLOGICAL_REDSHIFT"]) / inner["REDSHIFT_ERROR"]).std() == pytest.approx(
        1, abs=0.02
    )
    with pytest.raises(tr.InputError, match="limit"):
        tr.mocks.survey_of_box(**box, redshifts=(0, 5))


def test_fingers_are_compressed_to_round_groups_and_round_groups_are_left_alone():
    rng = np.random.default_rng(0)
    centres = rng.permutation(patch(60, **FIELD)) * rng.uniform(150, 250, (60, 1))
    true = np.repeat(centres, 40, axis=0) + 0.4 * rng.standard_normal((2400, 3))
    stretched = true + unit(true) * 4 * rng.standard_normal((2400, 1))
    compressed = compress_fingers(stretched, np.full(2400, 6.0), anywhere)
    depth = norm(compressed.placed).reshape(60, 40).std(1)
    assert np.median(depth) == pytest.approx(0.4, rel=0.2) and 5 < compressed.elongation < 20
    np.testing.assert_allclose(unit(compressed.placed), unit(stretched), atol=1e-12)
    assert (compress_fingers(true, np.full(2400, 6.0), anywhere).placed == true).all()


def test_a_clusters_outskirts_leave_no_sheath_and_the_field_beyond_stays():
    rng, turns = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 12, endpoint=False)
    core = rng.standard_normal((400, 3)) * [0.6, 0.6, 6]
    sheath, field = (
        np.column_stack([size * np.cos(turns), size * np.sin(turns), 7 * np.cos(5 * turns)]) for size in (1.7, 6)
    )
    # The fingers' shape is measured on small groups, so the cluster needs some about it.
    observer, small = np.array([0, 0, -200]), np.repeat(rng.uniform([20, 20, -30], [60, 60, 30], (150, 3)), 4, 0)
    small = small + 0.1 * rng.standard_normal((600, 3)) + unit(small - observer) * rng.standard_normal((600, 1))
    placed = np.concatenate([core, sheath, field, small]) - observer
    moved = compress_fingers(placed, np.full(len(placed), 2.5), anywhere).placed
    assert np.abs(norm(moved[400:412]) - 200).max() < 1.5 and (moved[412:424] == placed[412:424]).all()


@pytest.mark.slow
def test_loose_haloes_lose_their_fingers_too_and_a_web_that_keeps_them_says_so():
    haloes = tr.mocks.voronoi_box(8000, box=80, cells=12, width=0.7, clusters=0.05)
    loose = tr.mocks.in_haloes(haloes, 0.1, richest=100)
    field = {"redshifts": (0.008, 0.036), "ra": (140, 220), "dec": (0, 16), "magnitude_limit": 17}
    still, moving = (
        tr.mocks.survey_of_box(loose.points, 80, groups=loose.haloes, velocities=scale, **field) for scale in (0, 1)
    )
    true, mended = (tr.find_filaments(rows, recipe="auto") for rows in (still, moving))
    assert along_sight(mended) == pytest.approx(along_sight(true), abs=0.05)
    assert "points at the observer" not in mended.summary() + true.summary()
    kept = tr.find_filaments(moving, recipe="auto", compress_fingers=False)
    assert "points at the observer" in kept.summary()
    assert "--compress-fingers" in kept.summary()


@pytest.mark.parametrize(
    ("columns", "note", "geometry"),
    [
        ({"z_phot": 1, "z_phot_err": 0.03}, "photometric errors of 9", "sphere"),
        ({"z": 1, "e_z": 0.03}, "Mpc in 'e_z'", "sphere"),
        ({"photoz": 1}, "'photoz' is named as photometric", "sphere"),
        ({"z": 1}, "nothing shows that the redshifts are precise", "comoving"),
        ({"z": 1, "z_err": 1e-4}, None, "comoving"),
        ({"z_spec": 1, "z_spec_err": 1e-4, "z_phot_err": 0.03}, None, "comoving"),
    ],
)
def test_sparse_photometric_redshifts_are_noticed(columns, note, geometry):
    rng = np.random.default_rng(0)
    table = {"ra": rng.uniform(150, 170, 600), "dec": rng.uniform(-1, 1, 600)}
    table |= {
        name: rng.normal(0.55, 0.05, 600) if value == 1 else np.full(600, value) for name, value in columns.items()
    }
    web = tr.find_filaments(table, recipe="auto", **QUICK)
    assert web.meta["geometry"] == geometry
    assert note in web.summary() if note else "photometric" not in web.summary()
    if geometry == "sphere":
        with pytest.warns(tr.InputWarning, match="photometric"):
            tr.find_filaments(table, geometry="flat", **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("geometry", ["flat", "cone"])
def test_galaxies_keep_both_positions_and_the_wedge_shows_both(box, geometry):
    survey = tr.mocks.survey_of_box(**box, redshifts=(0.01, 0.03), ra=(0, 40), dec=(0, 30))
    web = tr.find_filaments(survey, geometry=geometry, bandwidth="4Mpc", compress_fingers=True)
    np.testing.assert_allclose(web.galaxies["REDSHIFT"], survey["REDSHIFT"], atol=1e-9)
    before, after = (
        np.abs(web.galaxies[name] - survey["COSMOLOGICAL_REDSHIFT"]).mean()
        for name in ("REDSHIFT", "CORRECTED_REDSHIFT")
    )
    assert after < 0.5 * before and "compressed" in web.summary()
    corrected = seen(placed_rows(web.galaxies, "CORRECTED_REDSHIFT"))
    np.testing.assert_allclose(web.nearest(corrected)["DISTANCE"], web.galaxies["DISTANCE"], atol=1e-4)
    left, right = (axes.collections[0].get_offsets() for axes in web.plot(fingers=True).axes)
    assert left.shape == right.shape and (left != right).any()


@given(st.integers(0, 10**6))
def test_the_growing_coordinates_keep_angles_and_stretch_as_they_say(seed):
    rng = np.random.default_rng(seed)
    ruler, placed = GrowingRuler(tr.Sphere(3), doubling=rng.uniform(50, 500)), 200 * rng.standard_normal((20, 3))
    points, step = ruler.native(placed), 1e-4 * unit(rng.standard_normal((20, 3)))
    np.testing.assert_allclose(ruler.place(points), placed, rtol=1e-9)
    moved = ruler.native(placed + step) - points
    np.testing.assert_allclose(ruler.push(points, moved), step, atol=1e-9)
    np.testing.assert_allclose(norm(moved) / ruler.native_bandwidth(1.0), 1e-4 / ruler.growth(norm(placed)), rtol=1e-5)
    np.testing.assert_allclose(ruler.volume(points), (1e-4 / norm(moved)) ** 3, rtol=1e-4)


def test_growth_is_fitted_and_a_volume_limited_sample_has_none():
    radii = np.linspace(20, 300, 1000)
    assert fit_growth(radii, 3 * (1 + (radii / 200) ** 2), False).doubling == pytest.approx(200, rel=0.03)
    assert fit_growth(radii, 3 + 0.2 * np.sin(radii / 30), False).geometry == tr.Euclidean(3)


@pytest.mark.slow
@pytest.mark.parametrize("geometry", ["flat", "cone"])
def test_a_filament_runs_unbroken_while_the_bandwidth_grows(geometry):
    rng = np.random.default_rng(0)
    near, far = 70 * unit_vectors(160.0, 10.0), 250 * unit_vectors(180.0, 20.0)
    along = rng.exponential(0.45, 3000)
    line = near + along[along < 1][:800, None] * (far - near) + 0.7 * rng.standard_normal((800, 3))
    web = tr.find_filaments(
        seen(np.concatenate([falling(6000, 50), line])),
        geometry=geometry,
        recipe="auto",
        bandwidth="4Mpc",
        adaptive_bandwidth=True,
    )
    longest = web.filaments[web.filaments["SIGNIFICANT"]][0]
    curve = web.curves[web.curves["FILAMENT"] == longest["FILAMENT"]]
    offset = placed_rows(curve) - near
    assert longest["LENGTH"] > 140 and np.median(norm(np.cross(offset, unit(far - near)))) < 1
    assert curve["BANDWIDTH"].max() > 2 * curve["BANDWIDTH"].min() and "growing from" in web.summary()
    assert np.median(web.galaxies["BANDWIDTH"]) == pytest.approx(4, rel=0.01) and "BANDWIDTH" in web.voids.colnames
    assert np.median(np.abs(np.column_stack([curve[f"D{axis}"] for axis in "XYZ"]) @ unit(far - near))) > 0.98
    assert ("ANGULAR_LENGTH" in web.filaments.colnames) == (geometry == "cone")
    np.testing.assert_allclose(np.diff(curve["ARC"]), norm(np.diff(offset, axis=0)), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("geometry", ["flat", "cone"])
@pytest.mark.parametrize("source", ["estimate", "density", "counts", "randoms"])
def test_under_a_selection_function_no_distance_is_favoured(geometry, source, tmp_path):
    points, redshift = falling(6000), np.linspace(0.005, 0.07, 60)
    radii = DISTANCES.comoving(redshift)
    Table({"z": redshift, "n": np.exp(-radii / 60) * radii**2 * DISTANCES.mpc_per_redshift(redshift)}).write(
        tmp_path / "n.csv"
    )
    options = {
        "estimate": {"selection": "estimate"},
        "density": {"selection": (redshift, np.exp(-radii / 60))},
        "counts": {"selection": tmp_path / "n.csv"},
        "randoms": {"selection": "estimate", "randoms": seen(falling(30_000, seed=1))},
    }[source]
    web = tr.find_filaments(seen(points), geometry=geometry, bandwidth="8Mpc", graph=False, nodes=False, **options)
    for rows in np.array_split(np.argsort(norm(points)), 3):
        assert web.galaxies["KEPT"][rows].mean() == pytest.approx(0.8, abs=0.03)
    inner = web.ridge[~web.ridge["EDGE"]]
    distance = norm(placed_rows(inner))
    assert (
        0 < np.median(inner["CONTRAST"][distance < 170]) < 0.6
        and 0 < np.median(inner["CONTRAST"][distance > 200]) < 1.2
    )
    assert ("for each unit of redshift" in web.summary()) == (source == "counts")
    plain = tr.find_filaments(seen(points), geometry=geometry, bandwidth="8Mpc", **QUICK)
    kde = tr.KDE(plain.points("galaxies"), plain.bandwidth, plain.geometry)
    assert np.median(inner["DENSITY"].value / kde.density(web.points()[~web.ridge["EDGE"]]).numpy()) == pytest.approx(
        1, abs=0.12
    )


@pytest.mark.slow
def test_auto_takes_a_deep_and_precise_sample_in_three_dimensions(box):
    def run(**options):
        errors = options.pop("errors", 0.0)
        survey = tr.mocks.survey_of_box(
            **box,
            **{"redshifts": (0.02, 0.06), "ra": (0, 10), "dec": (0, 10)} | options.pop("mock", {}),
            redshift_errors=errors,
        )
        return tr.find_filaments(survey, recipe="auto", **QUICK, **options)

    deep = run()
    assert (
        deep.meta["geometry"] == "comoving" and deep.options["compress_fingers"] and deep.options["adaptive_bandwidth"]
    )
    assert run(mock={"redshifts": (0.05, 0.055)}).meta["geometry"] == run(bandwidth="1deg").meta["geometry"] == "sphere"
    for rough in (run(errors=0.01), run(errors=0.01, redshift_error="REDSHIFT_ERROR")):
        assert rough.meta["geometry"] == "sphere" and "use 'survey' with --redshift-error" in rough.summary()
    with pytest.raises(tr.InputError, match="too large for three dimensions; use 'survey'"):
        run(errors=0.01, redshift_error="REDSHIFT_ERROR", geometry="cone")


@pytest.mark.slow
def test_a_run_on_a_cone_repeats_from_its_file_despite_a_far_stray(tmp_path):
    table = seen(np.concatenate([falling(1500), 6000 * patch(1, **FIELD)]))
    tr.find_filaments(table, recipe="auto", bootstrap=2).write(tmp_path / "web.fits")
    web = tr.read_web(tmp_path / "web.fits")
    assert web.galaxies["USED"].all() and web.ridge["REDSHIFT"].max() < 0.08 and not web.filaments["SIGNIFICANT"].any()
    assert_same_web(tr.find_filaments(table, **web.options), web)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"geometry": "sphere", "compress_fingers": True}, "--compress-fingers needs"),
        ({"geometry": "sphere", "selection": "estimate"}, "--selection needs"),
        ({"geometry": "cone", "adaptive_bandwidth": True, "bandwidth": "1deg,0.002"}, "one length"),
        ({"selection": ([0.5, 0.6], [1, 1])}, "most of the galaxies"),
        ({"selection": ([0.0, 0.6], [1, -1])}, "0 or more"),
        ({"selection": {"a": [0, 1], "b": [1, 1], "c": [1, 1]}}, "column z"),
        ({"selection": ([0, 1], [1, 1]), "randoms": seen(falling(2000, seed=1))}, "of their own"),
        ({"redshift_error": "sigma"}, "no redshift errors"),
        ({"redshift_error": "nothing"}, "no column 'nothing'"),
    ],
)
def test_bad_input_is_refused(options, cause):
    with pytest.raises(tr.InputError, match=cause):
        tr.find_filaments(seen(falling(200), sigma=np.full(200, -0.5)), **{"geometry": "flat"} | options)


@pytest.mark.slow
def test_voids_on_the_cone_are_those_of_comoving_space():
    mock = tr.mocks.voronoi_cone(15_000, (160, 195), (0, 30), (0.06, 0.085), cell_size=40, velocities=0)
    table = seen(DISTANCES.comoving(mock.points[:, 3:].numpy()) * mock.points[:, :3].numpy())
    cone, space = (
        tr.find_filaments(table, geometry=geometry, bandwidth="3.5Mpc").voids for geometry in ("cone", "flat")
    )
    apart = norm(placed_rows(space[:15])[:, None] - placed_rows(cone))
    assert np.median(apart.min(1) / space["RADIUS"][:15].value) < 0.3
    assert np.median(cone["RADIUS"][apart.argmin(1)] / space["RADIUS"][:15]) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_shell_weighs_each_galaxy_by_its_chance_of_lying_there(tmp_path):
    rng, edges = np.random.default_rng(0), [0.04, 0.05, 0.06, 0.07]
    table = seen(patch(1500, **FIELD) * rng.uniform(180, 300, (1500, 1)), sigma=10 ** rng.uniform(-3.5, -2, 1500))
    table["sigma"][:2] = 0, np.nan
    options = {"redshift_error": "sigma", "shell_edges": edges, "shell_overlap": 0.5, "bandwidth": "2deg"}
    with pytest.warns(tr.DroppedRowsWarning, match="1 with a missing redshift error"):
        web = tr.run_survey(table, tmp_path, **options)
    np.testing.assert_allclose([web.shells["Z_MIN"], web.shells["Z_MAX"]], 0.005 * np.arange(5) + [[0.04], [0.05]])
    used, galaxies = table[2:], web.galaxies[2:]
    assert (
        web.meta["run"]["galaxies"] == 1499
        and (galaxies["SHELL"] == np.abs(used["z"][:, None] - (web.shells["Z_MIN"] + 0.005)).argmin(1)).all()
    )
    np.testing.assert_allclose(web.nearest(used)["DISTANCE"], galaxies["DISTANCE"], atol=1e-7)
    chance = np.diff(gaussian.cdf([[0.05], [0.06]], used["z"], used["sigma"]), axis=0)[0]
    assert web.shells["GALAXIES"][2] == pytest.approx(chance.sum(), abs=2)
    ridge, kde = (
        web.ridge[web.ridge["SHELL"] == 2],
        tr.KDE(unit_vectors(used["ra"], used["dec"]), np.radians(2), tr.Sphere(), chance),
    )
    np.testing.assert_allclose(
        ridge["DENSITY"].value, kde.density(unit_vectors(ridge["RA"].value, ridge["DEC"].value)), rtol=0.03
    )


def test_replicates_redraw_redshifts():
    rng, ruler, error = np.random.default_rng(0), GrowingRuler(tr.Euclidean(3)), np.full(4000, 0.001)
    points, rows, redshift = 200 * patch(4000, **FIELD), np.arange(4000), np.full(4000, DISTANCES.redshift(200.0))
    moved, factor = Redrawing(redshift, error, None, DISTANCES, ruler)(points, rows, rng)
    assert DISTANCES.redshift(norm(moved)).std() == pytest.approx(0.001, rel=0.05) and (factor == 1).all()
    shell = (redshift[0] - 0.001, redshift[0] + 0.001)
    same, factor = Redrawing(redshift, error, shell, DISTANCES, ruler)(points, rows, rng)
    assert (same == points).all() and (factor * chance_within(redshift, error, shell)).mean() == pytest.approx(
        2 * gaussian.cdf(0.5**0.5) - 1, abs=0.01
    )

    line = 200 * unit_vectors(150 + 20 * flat(1500, 1)[:, 0], np.zeros(1500)) + 0.5 * rng.standard_normal((1500, 3))
    options = {
        "geometry": "flat",
        "bandwidth": "3Mpc",
        "bootstrap": 8,
        "footprint": "none",
        "mesh_spacing": 0.4,
        "graph": False,
    }
    exact, rough = (
        tr.find_filaments(seen(line, sigma=np.full(1500, sigma)), redshift_error="sigma", **options)
        for sigma in (0, 0.0013)
    )
    assert np.median(rough.ridge["UNCERTAINTY"]) > 2 * np.median(exact.ridge["UNCERTAINTY"])


@pytest.mark.slow
def test_a_survey_takes_the_auto_recipe(box, tmp_path):
    survey = tr.mocks.survey_of_box(**box, redshifts=(0.04, 0.05), ra=(0, 30), dec=(0, 30), velocities=0)
    web = tr.run_survey(survey, tmp_path, recipe="auto", shell_edges=[0.04, 0.045, 0.05])
    assert web.meta["geometry"] == "sphere" and set(web.filaments["SHELL"][web.filaments["SIGNIFICANT"]]) == {0, 1}
    assert (np.bincount(web.galaxies["GROUP"]) == web.groups["RICHNESS"]).all()
    assert_same_web(tr.run_survey(survey, tmp_path, recipe="auto", shell_edges=[0.04, 0.045, 0.05]), web)
    rich = web.groups[web.groups["RICHNESS"] > 50]
    centres = {"ra": rich["RA"], "dec": rich["DEC"], "z": (rich["Z_MIN"] + rich["Z_MAX"]) / 2}
    assert (web.connectivity(centres, "2Mpc")["CONNECTIVITY"] > 0).any() and torch.isfinite(web.points("groups")).all()


@pytest.mark.parametrize("case", ["mask", "cone", "flat", "survey", "box"])
def test_galaxies_that_the_randoms_do_not_cover_are_dropped_and_counted(case, tmp_path):
    def uniform(count, seed):
        return np.random.default_rng(seed).permutation(patch(count, seed=seed, **FIELD)) * np.cbrt(
            np.random.default_rng(seed + 9).uniform(150**3, 260**3, (count, 1))
        )

    points, randoms = (
        100 * np.random.default_rng(seed).random((count, 3)) if case == "box" else uniform(count, seed)
        for seed, count in enumerate((3000, 30_000))
    )
    beyond = {
        "mask": lambda rows: (sky_angles(rows)[0] - 178) * 4,
        "box": lambda rows: np.abs(rows[:, 0] - 50) - 35,
    }.get(case, lambda rows: norm(rows) - 235)
    randoms, options = randoms[beyond(randoms) < 0], {"bandwidth": "8Mpc", **QUICK}
    with pytest.warns(tr.DroppedRowsWarning, match="no randoms nearby"):
        if case == "box":
            web = tr.find_filaments(points, box=100, randoms=randoms, **options | {"bandwidth": 6})
        elif case == "survey":
            web = tr.run_survey(seen(points), tmp_path, randoms=seen(randoms), shell_mpc=50, **options)
        else:
            own = {"mask": np.ones(192)} if case == "mask" else {"geometry": case}
            web = tr.find_filaments(seen(points), randoms=seen(randoms), **own, **options)
    used, kept = np.asarray(web.galaxies["USED"]), np.asarray(web.galaxies["KEPT"])
    assert used[beyond(points) < 0].mean() > 0.998 and not used[beyond(points) > 8].any()
    assert web.meta["dropped"]["no randoms nearby"] == (~used).sum() and kept[beyond(points) < 0].mean() > 0.76
