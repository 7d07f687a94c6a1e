"""Maps with a known signal about the spines."""

import astropy_healpix as healpix
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from scipy.spatial import KDTree
from truth import about_the_web, assert_within_errors

import torchridge as tr
from torchridge._geometry.rows import unit
from torchridge._geometry.sky import unit_vectors


def directions_of(sky):
    return unit_vectors(sky.icrs.ra.deg, sky.icrs.dec.deg)


def test_a_cubes_signal_is_recovered_and_its_masked_pixels_are_left_out(world):
    low, side = (np.zeros(3), 100) if all(world.periods) else (np.array([-175, -90, -10]), 180)
    centres = low + (np.indices((64,) * 3).reshape(3, -1).T + 0.5) * side / 64
    levels, edges, rng = np.array([3.0, 1, 0.5, 0]), [0, 2, 4, 7], np.random.default_rng(0)
    values = 10 + levels[np.searchsorted(edges[1:], about_the_web(world.web, centres, world.periods)[0])]
    values, mask = (values + rng.standard_normal(64**3)).reshape(64, 64, 64), rng.random((64,) * 3) < 0.7
    values[~mask], values[:5] = 1e6, np.nan
    place = {"box": 100} if all(world.periods) else {"pixel": side / 64, "origin": centres[0]}
    found = world.web.stack(tr.Map(values, mask=mask, **place), edges)
    assert_within_errors(found["MEAN"], 10 + levels[:3], found["ERROR"], 0.06)
    assert np.ptp(found["EXPECTED"]) < 0.1
    assert found["EXCESS"][0] > 20 * found["EXCESS_ERROR"][0]


@pytest.mark.parametrize("kind", ["ring", "nested galactic", "image"])
def test_a_sky_map_in_any_form_gives_its_signal(sky, kind):
    if kind == "image":
        wcs = WCS(
            {"CTYPE1": "GLON-AIT", "CTYPE2": "GLAT-AIT", "CDELT1": -0.5, "CDELT2": 0.5, "CRPIX1": 330, "CRPIX2": 165}
        )
        places, settings = wcs.pixel_to_world(*np.indices((330, 660))[::-1]), {"wcs": wcs}
    else:
        order, frame = [*kind.split(), "icrs"][:2]
        places = SkyCoord(*healpix.healpix_to_lonlat(np.arange(12 * 128**2), 128, order=order), frame=frame)
        settings = {"healpix": order, "frame": frame}
    directions = np.nan_to_num(directions_of(places))
    angle = np.degrees(about_the_web(sky, directions.reshape(-1, 3), reach=0.07)[0]).reshape(directions.shape[:-1])
    found = sky.stack(tr.Map(np.exp(-angle), **settings), [0, 0.5, 1, 2, 3])
    np.testing.assert_allclose(found["MEAN"], np.exp(-np.asarray(found["DISTANCE"])), rtol=0.06)
    assert np.ptp(found["EXPECTED"]) < 0.05 < 0.25 < found["EXCESS"][0]


def test_each_filament_of_a_survey_is_projected_at_its_own_distance(survey):
    web, directions = survey.web, np.column_stack(healpix.healpix_to_xyz(np.arange(12 * 256**2), 256))
    seen = np.flatnonzero(directions @ unit_vectors(180, 22) > 0.6)
    filaments = web.filaments[web.filaments["SIGNIFICANT"] & (web.filaments["LENGTH"] > 10)]
    values = np.zeros(len(directions))
    for number in filaments["FILAMENT"]:
        own = web.points("curves").numpy()[web.curves["FILAMENT"] == number]
        fine = unit((own[:-1, None] + np.linspace(0, 1, 6)[:, None] * np.diff(own, axis=0)[:, None]).reshape(-1, 3))
        radius = np.linalg.norm(own[len(own) // 2])
        values[seen] += np.exp(
            -((radius * KDTree(fine).query(directions[seen], distance_upper_bound=6 / radius)[0]) ** 2) / 2
        )
    for chosen in np.array_split(filaments[np.argsort(filaments["REDSHIFT"])], 2):
        found = web.stack(values, [0, 0.5, 1, 1.5, 2, 3, 4], filaments=chosen["FILAMENT"], probes=200_000)
        truth = np.exp(-(np.asarray(found["DISTANCE"]) ** 2) / 2)
        np.testing.assert_allclose(found["MEAN"] - found["MEAN"][-1], truth, atol=0.17)
        assert found["EXCESS"][0] > 0.8


def test_a_spectral_cube_is_stacked_in_three_dimensions(survey):
    cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CTYPE3": "ZOPT", "CRVAL1": 180, "CRVAL3": 0.011, "CRPIX1": 30}
    wcs = WCS(cards | {"CDELT1": -1.0, "CDELT2": 1.0, "CDELT3": 0.0005, "CRPIX2": 1, "CRPIX3": 1})
    ra, dec, redshift = wcs.all_pix2world(*np.indices((56, 46, 60))[::-1], 0)
    near = survey.web.nearest({"ra": ra.ravel(), "dec": dec.ravel(), "z": redshift.ravel()}, anywhere=True)
    found = survey.web.stack(tr.Map(np.reshape(near["DISTANCE"].value < 3, ra.shape), wcs=wcs), [0, 3, 6])
    assert found["MEAN"].tolist() == [1, 0]
    assert 0.01 < found["EXPECTED"][0] < 0.3


def test_maps_that_miss_the_web_are_refused(box, survey):
    south = np.where(np.arange(12 * 16**2) > 2500, 1.0, np.nan)
    faults = [
        (survey.web, south, "misses the web"),
        (survey.web, tr.Map(np.ones((8, 8, 8)), pixel=1, origin=900), "misses the web"),
        (survey.web, np.ones((8, 8, 8)), "no pixel size"),
        (box.web, south, "not in the web's space"),
        (box.web, np.ones((8, 8)), "not in the web's space"),
        (box.web, tr.Map(np.ones((8, 8, 8)), box=75), "is not the web's"),
    ]
    for web, image, cause in faults:
        with pytest.raises(tr.InputError, match=cause):
            web.stack(image, [0, 1, 2])
