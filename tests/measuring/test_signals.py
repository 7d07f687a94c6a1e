"""Known profiles, alignments and flows are recovered, in a box and in a survey with randoms."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from truth import about_the_web, assert_within_errors, patch

import torchridge as tr
from torchridge._geometry.celestial import Frame
from torchridge._geometry.rows import dot, unit
from torchridge._geometry.sky import sky_angles

pytestmark = pytest.mark.filterwarnings("ignore::torchridge.DroppedRowsWarning")
EDGES = np.array([0, 0.5, 1.5, 3, 6])


def by_bin(levels, distance, beyond=0.0):
    return np.append(levels, beyond)[np.searchsorted(EDGES[1:], distance)]


def near_the_web(world, seed, count=100_000):
    placed = world.draw(count, rng := np.random.default_rng(seed))
    found = about_the_web(world.web, placed, world.periods)
    return rng, *(part[found[0] < EDGES[-1]] for part in (placed, *found))


def test_a_known_density_profile_is_recovered(world):
    placed = world.draw(200_000, rng := np.random.default_rng(1))
    density = by_bin(levels := np.array([6, 4, 2, 1.2]), about_the_web(world.web, placed, world.periods)[0], 1)
    found = world.web.density_profile(world.rows(placed[rng.random(len(placed)) < density / 6]), EDGES)
    assert_within_errors(found["CONTRAST"], levels / density.mean() - 1, found["ERROR"], 0.1 * levels)
    assert found.covariance().shape == (4, 4)
    np.testing.assert_allclose(np.sqrt(found.covariance().diagonal()), found["ERROR"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["box", "open cube", "survey", "inferred survey", "sky", "shells"])
def test_uniform_points_have_no_contrast_even_next_to_edges(kind, box, survey, tmp_path):
    edges, world = [0, 0.3, 1, 2, 4, 8, 16], box if kind in ("box", "open cube") else survey
    web, galaxies = world.web, survey.web.galaxies["RA", "DEC", "REDSHIFT"]
    if kind == "open cube":
        web = tr.find_filaments(box.web.points("galaxies"), bandwidth=2.5)
    elif kind == "shells":
        web = tr.run_survey(galaxies, tmp_path, shell_edges=[0.02, 0.028, 0.036], bandwidth="2Mpc")
    elif kind in ("sky", "inferred survey"):
        web = tr.find_filaments(galaxies, geometry="sphere" if kind == "sky" else "cone", bandwidth="2.5Mpc")

    def uniform(seed):
        rng = np.random.default_rng(seed)
        if kind in ("box", "open cube", "survey"):
            return world.rows(world.draw(100_000, rng))
        radii = np.cbrt(rng.uniform(50**3, 170**3, 100_000))
        return survey.rows(patch(100_000, (150, 210), (0, 45), seed + 100) * radii[:, None])

    draws, ends = [uniform(seed) for seed in range(4)], web.filaments["EDGE"] & web.filaments["SIGNIFICANT"]
    for chosen in [None, ends][: 1 + (kind != "box")]:
        found = [
            web.density_profile(rows, edges if world is box else edges * u.Mpc, filaments=chosen, seed=seed)
            for seed, rows in enumerate(draws)
        ]
        contrast, error = (np.mean([own[name] for own in found], axis=0) for name in ("CONTRAST", "ERROR"))
        # Of so many bins, one draw would often put one past three sigmas. The mean of four must be within two,
        # except that all four share the noise of a survey's randoms.
        assert (np.abs(contrast) < (3 if kind == "survey" else 2) * error).all(), contrast / error
        assert (error < 2.5 / np.sqrt(found[0]["EXPECTED_COUNT"])).all()


def test_each_filament_has_its_own_mass_for_a_unit_of_length(box):
    rng, placed, distance, _, filament, _ = near_the_web(box, 3)
    mass = rng.lognormal(size=len(placed))
    found = box.web.density_profile(placed, [0, 2], weights=mass, per_filament=True, randoms=box.draw(50_000, rng))
    lengths = np.asarray(box.web.filaments["LENGTH"])[found["FILAMENT"]]
    truth = np.bincount(filament, mass * (distance < 2), len(box.web.filaments))[found["FILAMENT"]] / lengths
    np.testing.assert_allclose(found["LENGTH"], lengths, rtol=1e-6)
    assert np.abs(found["PER_LENGTH"] - truth).sum() < 0.02 * truth.sum()


def test_a_known_alignment_is_recovered(world):
    rng, placed, distance, _, _, direction = near_the_web(world, 4)
    is_aligned = rng.random(len(placed)) < by_bin(share := np.array([0.6, 0.4, 0.2, 0]), distance)
    vectors = np.where(is_aligned[:, None], -3 * direction, rng.standard_normal(placed.shape))
    found = world.web.alignment(vectors, EDGES, catalog=world.rows(placed))
    assert_within_errors(found["MEAN_COS"], 0.5 + share / 2, found["ERROR"], 0.03)
    assert found["EXPECTED"].tolist() == [0.5] * 4
    np.testing.assert_allclose(found["SHUFFLED"], 0.5, atol=0.02)


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
def test_position_angles_align_with_a_filaments_projection(survey, frame):
    rng, placed, _, _, _, direction = near_the_web(survey, 5, 30_000)
    here, ahead = (
        SkyCoord(*sky_angles(own), unit="deg").transform_to(frame) for own in (placed, placed + 1e-3 * direction)
    )
    angles = here.position_angle(ahead) + rng.choice([-20, 20, 160], len(placed)) * u.deg
    rows = survey.rows(placed)
    found = survey.web.alignment(angles.wrap_at("360d").to("rad"), EDGES, catalog=rows, vector_frame=frame)
    np.testing.assert_allclose(found["MEAN_ANGLE"], 20, atol=1)
    np.testing.assert_allclose([found["EXPECTED"], found["EXPECTED_ANGLE"]], [[2 / np.pi] * 4, [45] * 4])
    turned = survey.web.alignment(direction @ Frame(frame).rotation().T, EDGES, catalog=rows, vector_frame=frame)
    assert (turned["MEAN_COS"] > 0.99).all()


def test_position_angles_on_a_slice_align_with_its_own(sky):
    found = sky.alignment(np.asarray(sky.galaxies["POSITION_ANGLE"]) + 30, 4)
    np.testing.assert_allclose(found["MEAN_ANGLE"], 30, atol=0.01)


def test_known_infall_and_rotation_are_recovered_whatever_each_filaments_own_motion(world):
    rng, placed, distance, offset, filament, direction = near_the_web(world, 6)
    inwards = -unit(offset - direction * dot(offset, direction)[:, None])
    infall, rotation = np.array([40, 90, 150, 120]), np.array([80, 100, 70, 50])
    sense, bulk = rng.choice([-1, 1], filament.max() + 1), rng.normal(0, 400, (filament.max() + 1, 3))
    velocity = by_bin(infall, distance)[:, None] * inwards + bulk[filament] + rng.normal(0, 100, placed.shape)
    velocity += (by_bin(rotation, distance) * sense[filament])[:, None] * np.cross(inwards, direction)
    is_kept = (inwards[:, 0] > -0.3) | (
        rng.random(len(placed)) < 0.2
    )  # Lopsided, so that a plain mean would be biased.
    is_kept &= np.abs(dot(unit(offset), direction)) < 0.1  # Beyond an end, two filaments are equally near.
    found = world.web.flow(velocity[is_kept] * u.km / u.s, EDGES, catalog=world.rows(placed[is_kept]))
    assert_within_errors(found["RADIAL"], infall, found["RADIAL_ERROR"], 12)
    assert_within_errors(found["ROTATION"], rotation, found["ROTATION_ERROR"], 12)
    assert_within_errors(found["SIGNED_ROTATION"], 0, found["SIGNED_ROTATION_ERROR"], 30)
    assert found["RADIAL"].unit == u.km / u.s


def test_a_core_that_streams_and_turns_towards_the_denser_end_is_positive(box):
    _, placed, distance, offset, _, direction = near_the_web(box, 7)
    velocity = 100 * direction * (distance < 0.5)[:, None] + 30 * unit(np.cross(direction, offset))
    found = box.web.flow(velocity, EDGES, catalog=placed)
    assert found["ALONG"][0] - found["ALONG"][1] == pytest.approx(100, abs=3)
    np.testing.assert_allclose(found["SIGNED_ROTATION"], 30, atol=2)


def test_the_shared_choices_select_filaments_rows_and_classes(box):
    web, rng = box.web, np.random.default_rng(8)
    placed, long = box.draw(20_000, rng), (web.filaments["LENGTH"] > 20) & web.filaments["SIGNIFICANT"]
    mass, distance = rng.random(20_000), about_the_web(web, placed, box.periods, 10)[0].clip(max=10)
    found = web.profile(distance * (mass > 0.5), [0, 3, 9], catalog=placed, by=mass, by_bins=[0, 0.5, 1])
    assert found["BY_LOW"].tolist() == [0, 0, 0.5, 0.5]
    np.testing.assert_allclose(found["MEAN"], found["DISTANCE"] * [0, 0, 1, 1], atol=5e-3)
    counts = [
        web.profile(mass, [0, 3], catalog=placed, filaments=own)["COUNT"][0]
        for own in ("LENGTH > 20", long, np.flatnonzero(long))
    ]
    assert 0 < counts[0] == counts[1] == counts[2] < found["COUNT"][::2].sum()
    nodes = web.points("nodes").numpy()[web.nodes["SIGNIFICANT_CONNECTIVITY"] > 2]
    to_node = np.linalg.norm((placed[:, None] - nodes + 50) % 100 - 50, axis=2).min(1)
    assert web.profile(to_node < 5, [0, 3], catalog=placed)["MEAN"][0] > 0.1
    assert web.profile(to_node < 5, [0, 3], catalog=placed, avoid_nodes=5)["MEAN"][0] == 0
    clear = web.density_profile(placed, [0, 3], avoid_nodes=5, by=mass > 0.5)
    assert_within_errors(clear["CONTRAST"], [0, 0], clear["ERROR"], 0.1)
