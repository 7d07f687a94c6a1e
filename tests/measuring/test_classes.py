"""Tidal classes, against closed forms, the dark matter, and a survey's own box."""

import pickle

import astropy_healpix as healpix
import numpy as np
import pytest
import torch
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf

import torchridge as tr
from torchridge._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::torchridge.DroppedRowsWarning")


def eigenvalues(table):
    return np.column_stack([table[f"LAMBDA_{number}"] for number in (1, 2, 3)])


def axes(table):
    return np.column_stack([table[f"D{axis}"] for axis in "XYZ"])


def lattice(counts, sides):
    return np.stack(
        np.meshgrid(*((np.arange(n) + 0.5) * side / n for n, side in zip(counts, sides, strict=True)), indexing="ij"),
        -1,
    )


@given(st.integers(0, 10**6), st.sampled_from(["density", "contrast", "galaxies"]))
def test_plane_waves_give_their_analytic_eigenvalues_and_axis(seed, kind):
    rng, sides, scale = np.random.default_rng(seed), np.array([60.0, 50.0, 40.0]), 3.0
    waves = 2 * np.pi * rng.integers(1, 3, (3, 3)) * rng.choice([-1, 1], (3, 3)) / sides
    amplitude, places = rng.uniform(0.1, 0.3, 3), sides * rng.random((50, 3))
    grid = lattice((48, 40, 32), sides)
    contrast = np.cos(grid @ waves.T) @ amplitude
    if kind == "galaxies":
        found = tr.classify(grid.reshape(-1, 3), scale, 0.02, places, weights=1 + contrast.ravel(), box=sides)
    else:
        found = tr.classify(
            tr.Map(contrast if kind == "contrast" else 7 * (1 + contrast), box=sides), scale, 0.02, places
        )
    square = (waves**2).sum(1)
    strength = np.cos(places @ waves.T) * amplitude * np.exp(-square * scale**2 / 2) / square
    truth, vectors = np.linalg.eigh(np.einsum("nw,wi,wj->nij", strength, waves, waves))
    np.testing.assert_allclose(eigenvalues(found), truth[:, ::-1], atol=2e-3)
    is_apart = truth[:, 1] - truth[:, 0] > 0.02
    assert (np.abs((axes(found) * vectors[:, :, 0]).sum(1))[is_apart] > 0.995).all()
    assert (found["ENVIRONMENT"] == (eigenvalues(found) > 0.02).sum(1)).all()


def test_a_gaussian_field_has_doroshkevichs_shares():
    noise = np.random.default_rng(0).standard_normal((96, 96, 96))
    found = tr.classify(tr.Map(noise, box=96), 1.5, threshold=0)
    np.testing.assert_allclose(found.volume_shares, [0.08, 0.42, 0.42, 0.08], atol=0.005)
    assert np.mean(found.cube.values.ravel() == found["ENVIRONMENT"]) > 0.9999
    assert found.galaxy_shares is None


@pytest.mark.parametrize("kind", ["cube", "galaxies"])
def test_a_ball_in_an_open_volume_has_the_tides_of_its_mass(kind):
    grid, scale, mass = lattice((40, 40, 40), [80] * 3) - 40, 3.0, 2000.0
    sigma, radii = np.hypot(3, scale), np.array([4.0, 8, 12, 16])
    density = 1 + mass * np.exp(-(grid**2).sum(-1) / 18) / (2 * np.pi * 9) ** 1.5
    at = radii[:, None] * [0.6, 0, 0.8]
    if kind == "cube":
        found = tr.classify(tr.Map(density, pixel=2, origin=-39), scale, at=at)
    else:
        found = tr.classify(grid.reshape(-1, 3), scale, at=at, weights=density.ravel(), randoms=grid.reshape(-1, 3))
    u = radii / sigma
    across = mass * (erf(u / np.sqrt(2)) - np.sqrt(2 / np.pi) * u * np.exp(-(u**2) / 2)) / (4 * np.pi * radii**3)
    local = mass * np.exp(-(u**2) / 2) / (2 * np.pi * sigma**2) ** 1.5
    np.testing.assert_allclose(eigenvalues(found), np.column_stack([across, across, local - 2 * across]), atol=0.012)
    assert (np.abs(axes(found) @ [0.6, 0, 0.8]) > 0.999).all()


def test_classes_agree_with_the_dark_matters(shared):
    found = tr.classify(shared / "data" / "tng300_octant.csv", 3, carry="tweb")
    assert np.mean(found["ENVIRONMENT"] == found["tweb"]) >= 0.75
    assert 0.15 < found["EDGE"].mean() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("window", ["mask", "randoms", "inferred"])
def test_a_masked_flux_limited_survey_agrees_with_its_box(shared, window):
    box = tr.read_catalog(shared / "data" / "tng100_z0.csv").positions
    ra, dec = (angle.deg for angle in healpix.healpix_to_lonlat(np.arange(12 * 64**2), 64))
    mask = (np.abs(ra - 180) < 50) & (np.abs(dec - 20) < 35) & (np.hypot(ra - 170, dec - 20) > 7)
    seen = {"mask": mask, "magnitude_limit": 17.8}
    survey = tr.mocks.survey_of_box(box, 75, (0.01, 0.06), **seen)
    options = {"mask": mask} if window == "mask" else {}
    if window == "randoms":
        uniform = 75 * np.random.default_rng(0).random((len(box), 3))
        copies = [
            tr.mocks.survey_of_box(uniform + seed, 75, (0.01, 0.06), velocities=0, seed=seed, **seen)
            for seed in range(4)
        ]
        options = {
            "randoms": {name: np.concatenate([own[name] for own in copies]) for name in ("RA", "DEC", "REDSHIFT")}
        }
    found, truth = tr.classify(survey, "4Mpc/h", **options), tr.classify(box, 4, box=75)
    is_inner = found["USED"] & ~found["EDGE"]
    assert is_inner.mean() > 0.4
    assert np.mean((found["ENVIRONMENT"] == truth["ENVIRONMENT"][survey["SOURCE"]])[is_inner]) >= 0.8


@pytest.mark.parametrize("window", ["estimate", "randoms"])
def test_an_unclustered_survey_has_no_contrast_even_at_its_edges(window):
    def draw(seed):
        rng = np.random.default_rng(seed)
        dec = np.degrees(np.arcsin(rng.uniform(0, 0.6, 60_000)))
        # An estimate is smooth over 30 Mpc, so only randoms follow a selection that drops to zero at both ends.
        shape = rng.beta(3, 1.5, 60_000) if window == "randoms" else rng.random(60_000)
        return {"ra": rng.uniform(150, 200, 60_000), "dec": dec, "z": 0.01 + 0.03 * shape}

    found = tr.classify(draw(0), 5, at=draw(1), **{"randoms": draw(2)} if window == "randoms" else {})
    for rows in (found[found["EDGE"]], found[found["USED"] & ~found["EDGE"]]):
        assert abs(rows["CONTRAST"].mean()) < 0.02
    assert (rows["CONTRAST"] / rows["NOISE"]).std() == pytest.approx(np.sqrt(1 + (window == "randoms")), rel=0.2)
    assert found.volume_shares[0] > 0.99


@pytest.mark.parametrize("shape", ["cube", "ball", "notched cube", "cube and stray"])
def test_an_unclustered_open_volume_has_no_contrast(shape):
    points = np.random.default_rng(0).uniform(-50, 50, (60_000, 3))
    is_kept = {"ball": np.linalg.norm(points, axis=1) < 50, "notched cube": (points[:, :2] < 0).any(1)}
    points = points[np.ones(len(points), dtype=bool) & is_kept.get(shape, True)]
    points[0, 0] += 1e5 * ("stray" in shape)
    found = tr.classify(points[::2], 4, at=points[1::2])
    assert abs(found["CONTRAST"][found["EDGE"]].mean()) < 0.02
    assert abs(found["CONTRAST"][found["USED"] & ~found["EDGE"]].mean()) < 0.02


@pytest.mark.parametrize("kind", ["box", "open", "cube", "masked cube"])
def test_eigenvalues_are_differentiable(kind):
    generator = torch.Generator().manual_seed(0)
    points, values = (
        10 * torch.rand(216, 3, generator=generator).double(),
        1 + torch.rand(216, generator=generator).double(),
    )

    def solved(own):
        if "cube" in kind:
            image = tr.Map(
                own.view(6, 6, 6), box=10, mask=np.arange(216).reshape(6, 6, 6) % 50 > 0 if "mask" in kind else None
            )
            return tr.classify(image, 2, at=[[5, 4, 6], [3, 3, 8]], dtype="float64").eigenvalues
        return tr.classify(points, 2, weights=own, box=10 if kind == "box" else None, dtype="float64").eigenvalues[:5]

    assert torch.autograd.gradcheck(solved, values.requires_grad_(), fast_mode=True, atol=1e-6)


def test_a_device_gives_the_float64_answer(device):
    points = tr.mocks.voronoi_box(3000).points
    found, reference = tr.classify(points, 5, device=device), tr.classify(points, 5, dtype="float64", device="cpu")
    assert found.eigenvalues.device.type == device.type
    np.testing.assert_allclose(eigenvalues(found), eigenvalues(reference), atol=1e-4)


def test_a_stored_web_is_classified_like_its_catalogue_and_the_command_writes_all(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    points = tr.mocks.voronoi_box(3000, cells=8).points.numpy()
    tr.find_filaments(points, box=100, bandwidth=4).write("web.fits.gz")
    assert main(["classify", "web.fits.gz", "--scale", "4", "-o", "a.fits", "--cube", "c.fits", "--plot", "a.png"]) == 0
    direct = pickle.loads(pickle.dumps(tr.classify(points, 4, box=100)))
    assert (Table.read("a.fits")["ENVIRONMENT"] == direct["ENVIRONMENT"]).all()
    assert set(direct["ENVIRONMENT"]) == {0, 1, 2, 3}
    np.testing.assert_array_equal(fits.getdata("c.fits").T, direct.cube.values)
    assert f"{direct.galaxy_shares[2]:.1%} filament" in capsys.readouterr().out


def test_a_fits_cube_keeps_its_axes(tmp_path):
    x = np.arange(32)[None, None, :] * np.ones((16, 24, 1))
    header = fits.Header({"CDELT1": -2.0, "CRVAL1": 62.0, "CRPIX1": 1, "CDELT2": 2.0, "CDELT3": 2.0})
    fits.writeto(tmp_path / "a.fits", 1 + 0.9 * np.sin(2 * np.pi * x / 32), header)
    found = tr.classify(tmp_path / "a.fits", "1pix", at=[[46, 9, 9], [14, 9, 9]], box=(64, 48, 32))
    np.testing.assert_allclose(
        found["CONTRAST"], np.array([0.9, -0.9]) * np.exp(-((2 * np.pi / 32) ** 2) / 2), atol=1e-4
    )


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        ({"ra": [150, 160], "dec": [1, 2]}, {}, "three dimensions"),
        (np.ones((20, 2)), {}, "three dimensions"),
        (np.random.default_rng(0).random((500, 3)) * [99, 99, 0], {}, "one plane"),
        (tr.Map(np.ones((8, 8))), {}, "one cube"),
        (None, {"scale": 0}, "positive length"),
        (None, {"scale": 500}, "wider than"),
        (None, {"scale": 1e-3}, "over the limit"),
        (None, {"scale": "2deg"}, "cannot be converted"),
        (None, {"cells": 8}, "cannot resolve"),
        (None, {"at": [[500, 500, 500]]}, "none of the places"),
        (None, {"contrast": True}, "for cubes"),
    ],
)
def test_bad_input_is_refused(source, options, cause):
    with pytest.raises(tr.InputError, match=cause):
        tr.classify(tr.mocks.voronoi_box(500).points if source is None else source, **{"scale": 4} | options)
