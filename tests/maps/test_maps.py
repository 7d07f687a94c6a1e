"""Smoothed maps and their webs, against sums over pixels, closed forms, invariances and points that were binned."""

import astropy_healpix as healpix
import numpy as np
import pytest
import torch
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import torchridge as tr
from torchridge._geometry.sky import unit_vectors


def significant_length(web):
    return float(web.filaments["LENGTH"][web.filaments["SIGNIFICANT"]].sum())


def strong_curves(web):
    return web.points("curves")[web.curves["SIGNIFICANT"].tolist()]


def ring(side=96, noise=0.0, seed=0):
    """Of radius 25 about (40, 50), and of height 1."""
    x, y = np.indices((side, side))
    values = np.exp(-((np.hypot(x - 40, y - 50) - 25) ** 2) / 8)
    return values + noise * np.random.default_rng(seed).standard_normal(values.shape)


def sky_wcs(kinds=("RA---TAN", "DEC--TAN"), centre=(359.0, 62.0), turn=0.5):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = kinds, centre, (30, 70)
    wcs.wcs.cd = 0.1 * np.array([[-np.cos(turn), np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    return wcs


def directions(nside, order="ring"):
    return np.column_stack(healpix.healpix_to_xyz(np.arange(12 * nside**2), nside, order=order))


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.booleans())
def test_a_smoothed_grid_is_the_sum_over_its_pixels(seed, dim, is_periodic):
    rng = np.random.default_rng(seed)
    shape = rng.integers(9, 16, dim) + (0 if is_periodic else 36)
    step, origin, width = rng.uniform(0.6, 1, dim), rng.normal(0, 20, dim), rng.uniform(1.2, 1.4)
    values, box = rng.standard_normal(shape), tuple(step * shape) if is_periodic else None
    centres = origin + np.indices(shape).reshape(dim, -1).T * step
    x = centres.mean(0) + rng.uniform(-1, 1, (4, dim)) * (30 if is_periodic else 2)
    image, geometry = tr.Map(values, pixel=step, origin=origin, box=box), tr.Euclidean(dim, box)
    up, down = (
        tr.KDE(centres, width, geometry, np.maximum(sign * values.ravel(), 0), dtype=torch.float64) for sign in (1, -1)
    )
    masses = [np.maximum(sign * values, 0).sum() * step.prod() for sign in (1, -1)]
    for method in ("density", "gradient", "hessian"):
        expected = masses[0] * getattr(up, method)(x) - masses[1] * getattr(down, method)(x)
        for dtype, tolerance in ((torch.float64, 1e-6), (torch.float32, 1e-3)):
            torch.testing.assert_close(
                getattr(tr.KDE(image, width, dtype=dtype), method)(x), expected, rtol=0, atol=tolerance
            )


def test_a_smoothed_sky_shrinks_a_dipole_as_the_kernel_says():
    sky, kappa = directions(32), 0.15**-2
    x = torch.from_numpy(sky[::997])
    kde = tr.KDE(tr.Map(sky[:, 0] - 3), 0.15, dtype=torch.float64)
    torch.testing.assert_close(kde.density(x), (1 - 1 / kappa) * x[:, 0] - 3, rtol=0, atol=2e-3)
    slope = (1 - 1 / kappa) * (torch.eye(3)[0] - x[:, :1] * x)
    torch.testing.assert_close(kde.gradient(x), slope, rtol=0, atol=0.01)


def test_holes_and_edges_leave_a_level_map_level():
    values, x = np.full((40, 40), -2.5), np.random.default_rng(0).uniform(0, 39, (50, 2))
    values[10:14], values[30, 30], values[2, 2] = np.nan, np.inf, -1.6375e30
    hidden = np.ma.masked_array(values + 99 * np.eye(40), np.eye(40))
    for image in (tr.Map(hidden), tr.Map(hidden.data, mask=1 - np.eye(40))):
        np.testing.assert_allclose(tr.KDE(image, 2).density(x), -2.5, rtol=1e-6)


def pixel_cases(name):
    rng = np.random.default_rng(0)
    if name == "sky":
        sky = directions(4)
        return (
            np.exp(-8 * sky[:, 2] ** 2) * (1 + sky[:, 0] / 3) + 0.05 * rng.standard_normal(192),
            {},
            0.3,
            sky[[70, 100]],
        )
    shape = (12, 12) if name == "plane" else (8, 8, 8)
    x, *across = np.indices(shape)
    values = np.exp(-sum((each - 4.2) ** 2 for each in across) / 5) * (3 + np.cos(x * np.pi / 4))
    values = values + (2 if name == "plane" else 0.05) * rng.standard_normal(shape)
    if name == "plane":
        return values, {"mask": rng.random(shape) > 0.1}, 1.7, np.array([[5, 4.5], [8, 3.5]])
    return values, {"box": 8}, 1.2, np.array([[2, 4.5, 5], [7, 4, 4.5]])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plane", "cube", "sky"])
@pytest.mark.parametrize("measure", ["density", "log_density", "hessian", "ridges", "modes"])
def test_gradients_in_the_pixels_match_finite_differences(name, measure):
    values, settings, width, x = pixel_cases(name)

    def measured(pixels, start):
        kde = tr.KDE(tr.Map(pixels, **settings), width, dtype=torch.float64)
        if measure not in ("ridges", "modes"):
            return getattr(kde, measure)(start)
        found = (tr.find_ridges if measure == "ridges" else tr.find_modes)(kde, start, tol=1e-11, max_iter=5000)
        assert not found.degenerate.any()
        return found.points

    pixels, generator = torch.tensor(values, requires_grad=True), torch.Generator().manual_seed(0)
    x = measured(pixels.detach(), x) if measure in ("ridges", "modes") else x
    result, change = measured(pixels, x), torch.randn(values.shape, generator=generator, dtype=torch.float64)
    seed = torch.randn(result.shape, generator=generator, dtype=torch.float64)
    ahead, behind = (measured(pixels.detach() + step * change, x) for step in (1e-4, -1e-4))
    ours = (torch.autograd.grad(result, pixels, seed)[0] * change).sum()
    assert float(ours) == pytest.approx(float(((ahead - behind) * seed).sum() / 2e-4), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plane", "sky"])
def test_a_batch_is_its_maps_one_by_one_and_follows_an_optimiser(name):
    values, settings, width, x = pixel_cases(name)
    stack = torch.tensor(np.stack([values, 2 - values**2]), requires_grad=True)
    kde = tr.KDE(tr.Map(stack, batch=True, **settings), width)
    for _ in range(2):
        ridges = tr.find_ridges(kde, x)
        for number in range(2):
            alone = tr.KDE(tr.Map(stack[number].detach(), **settings), width)
            torch.testing.assert_close(kde.density(x)[number], alone.density(x), rtol=1e-4, atol=1e-5)
            torch.testing.assert_close(ridges.points[number], tr.find_ridges(alone, x).points, rtol=0, atol=0.01)
        kde.density(x).sum().backward()
        torch.optim.SGD([stack], lr=3).step()


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-28, 0), (1e35, -5e35), (1, 1e6)])
@pytest.mark.parametrize("noise", [None, 0.3])
def test_a_noisy_ring_is_found_in_any_unit(scale, offset, noise):
    web = tr.find_filaments(tr.Map(scale * ring(noise=0.3) + offset), bandwidth=2, noise=noise and noise * scale)
    radii = (strong_curves(web) - torch.tensor([40, 50])).norm(dim=1)
    assert ((radii - 25).abs() < 1).double().mean() > 0.9 and significant_length(web) == pytest.approx(157, rel=0.12)
    heights = (web.curves["DENSITY"][web.curves["SIGNIFICANT"]] - offset) / scale
    assert np.median(heights) == pytest.approx(0.5**0.5, abs=0.05)


def noisy(kind):
    rng = np.random.default_rng(1)
    white, (x, y) = rng.standard_normal((256, 256)), np.indices((256, 256))
    holes = (np.hypot(x % 64 - 32, y % 64 - 32) > 12) & (rng.random(x.shape) > 0.1)
    return {
        "white": lambda: tr.Map(white),
        "red": lambda: tr.Map(gaussian_filter(white, 4) + 0.02 * white),
        "masked and tilted": lambda: tr.Map(white + 5 + x / 100, mask=holes),
        "of a known level": lambda: tr.Map(white, mask=holes, noise=1),
        "of uneven depth": lambda: tr.Map(white * (1 + x / 32), noise=1 + x / 32),
        "in a frame of zeros": lambda: tr.Map(white * (np.hypot(x - 128, y - 128) < 90)),
        "of counts": lambda: tr.Map(rng.poisson(0.1 + x / 100), noise="poisson"),
        "in a cube": lambda: tr.Map(white.ravel()[: 40**3].reshape(40, 40, 40)),
        "on half the sky": lambda: tr.Map(white.ravel()[: 12 * 64**2], mask=directions(64)[:, 0] > 0),
    }[kind]()


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        "white",
        "red",
        "masked and tilted",
        "of a known level",
        "of uneven depth",
        "in a frame of zeros",
        "of counts",
        "in a cube",
        "on half the sky",
    ],
)
def test_noise_has_almost_no_significant_length(kind):
    web = tr.find_filaments(noisy(kind), bandwidth="2.5pix")
    assert web.filaments["LENGTH"].sum() > 300 and significant_length(web) < 0.02 * web.filaments["LENGTH"].sum()
    assert ("is level" in web.summary()) == (kind == "in a frame of zeros")
    inner = web.curves[~web.curves["EDGE"]]
    assert 0.7 < np.median(inner["SIGNIFICANCE"]) < 1.6


def test_a_given_noise_sets_the_significance_by_the_closed_form():
    """A sheet of height 1 and width 2, through a kernel of 2, has the curvature 2^(-3/2) in bandwidths."""
    values = (
        np.exp(-((np.indices((64, 64))[1] - 30.3) ** 2) / 8) * (1 + 0.01 * np.cos(np.arange(64) * np.pi / 32))[:, None]
    )
    for noise in (0.5, np.full((64, 64), 0.5)):
        web = tr.find_filaments(tr.Map(values, box=64), bandwidth=2, noise=noise)
        expected = 2**-1.5 / (0.5 * np.sqrt(0.75 / (4 * np.pi * 2**2)))
        assert list(web.filaments["SIGNIFICANCE"]) == [pytest.approx(expected, rel=0.02)]
        assert web.filaments["WIDTH"][0] == pytest.approx(2, rel=0.05) and web.filaments["CLOSED"][0]


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [("RA---TAN", "DEC--TAN"), ("GLON-ZEA", "GLAT-ZEA"), ("DEC--SIN", "RA---SIN")])
def test_an_image_gives_true_positions_on_the_sky(kinds, tmp_path):
    wcs = sky_wcs(kinds, (62, 359) if kinds[0].startswith("DEC") else (359, 62))
    y, x = np.indices((90, 110))
    sky, centre = wcs.pixel_to_world(x, y), wcs.pixel_to_world(55, 40)
    values = np.exp(-((sky.separation(centre).deg - 3) ** 2) / 0.08)
    fits.writeto(tmp_path / "ring.fits", values.astype("f4"), wcs.to_header())
    web = tr.find_filaments(tmp_path / "ring.fits", bandwidth="0.2deg", noise=0.1)
    radii = SkyCoord(web.curves["RA"], web.curves["DEC"]).separation(centre).deg
    assert np.abs(radii - 3).max() < 0.02 and significant_length(web) == pytest.approx(6 * np.pi, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("turn", [0, 0.4])
def test_a_linear_wcs_gives_true_positions(turn, tmp_path):
    wcs = sky_wcs(("X", "Y"), (100, -20), turn)
    wcs.wcs.cunit = ["Mpc", "Mpc"]
    fits.writeto(tmp_path / "ring.fits", ring().T, wcs.to_header())
    web = tr.find_filaments(tmp_path / "ring.fits", bandwidth="200kpc", noise=0.1)
    radii = (strong_curves(web) - torch.tensor(wcs.all_pix2world([[40, 50]], 0))).norm(dim=1)
    assert (radii - 2.5).abs().max() < 0.02 and web.curves["X"].unit == "Mpc"


def binned_sky(points, nside, order, frame):
    sky = SkyCoord(*points.T, representation_type="cartesian").transform_to(frame)
    index = healpix.xyz_to_healpix(*sky.cartesian.xyz.value, nside, order=order)
    return np.bincount(index, minlength=12 * nside**2)


def share_found(points_web, map_web):
    found = tr.metrics.true_positive_coverage(
        map_web.points("curves"), strong_curves(points_web), points_web.bandwidth / 2, points_web.geometry
    )
    return float(found)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "frame"), [("ring", "icrs"), ("nested", "galactic")])
def test_a_binned_mock_sky_gives_the_web_of_its_points(order, frame):
    points = tr.mocks.voronoi_sky(6000).points.numpy()
    image = tr.Map(binned_sky(points, 128, order, frame), healpix=order, frame=frame)
    webs = [tr.find_filaments(each, geometry="sphere", bandwidth="3deg") for each in (points, image)]
    assert share_found(*webs) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("order", "frame"), [("ring", "icrs"), ("nested", "icrs"), ("ring", "galactic")])
def test_the_binned_sdss_slice_gives_the_web_of_its_points(order, frame, shared):
    catalog = tr.read_catalog(shared / "data" / "sdss_z005.txt")
    web, counts = tr.find_filaments(catalog), binned_sky(unit_vectors(catalog.ra, catalog.dec), 256, order, frame)
    assert (
        share_found(web, tr.find_filaments(tr.Map(counts, healpix=order, frame=frame), bandwidth=web.bandwidth)) > 0.9
    )


@pytest.mark.slow
def test_the_binned_tng_box_gives_the_web_of_its_points(shared):
    catalog = tr.read_catalog(shared / "data" / "tng100_z0.csv")
    cube = np.histogramdd(catalog.positions % 75, 150, [(0, 75)] * 3)[0]
    assert share_found(*(tr.find_filaments(each, box=75, bandwidth=2.4) for each in (catalog, tr.Map(cube)))) > 0.9


@pytest.mark.slow
def test_a_batch_gives_a_web_for_each_and_walls_are_found():
    stack = torch.tensor(np.stack([ring(), ring().T]))
    for web, centre in zip(tr.find_filaments(tr.Map(stack, batch=True), noise=0.1), ([40, 50], [50, 40]), strict=True):
        torch.testing.assert_close(strong_curves(web).mean(0), torch.tensor(centre).double(), rtol=0, atol=0.2)
    wall = np.exp(-((np.indices((16, 16, 16))[2] - 7) ** 2) / 4)
    np.testing.assert_allclose(tr.find_filaments(wall, map=True, box=32, dim=2).ridge["Z"], 15, atol=0.01)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tr.Map(np.zeros(100)), "12 nside"),
        (lambda: tr.Map(np.zeros((9, 2))), "two or three axes"),
        (lambda: tr.Map(np.zeros((9, 9), complex)), "real numbers"),
        (lambda: tr.Map(np.broadcast_to(0.0, (2000,) * 3)), "over the limit"),
        (lambda: tr.Map(ring(), pixel=-1), "positive"),
        (lambda: tr.Map(ring(), pixel=1, box=50), "whole map"),
        (lambda: tr.Map(ring(), mask=np.ones(5)), "shape"),
        (lambda: tr.Map(ring(), noise=-ring()), "negative"),
        (lambda: tr.Map(ring(), wcs=sky_wcs(), box=5), "periodic"),
        (lambda: tr.KDE(tr.Map(ring()), 0.3), "at least 0.7 pixels"),
        (lambda: tr.KDE(tr.Map(ring()), 500), "more than the whole map"),
        (lambda: tr.KDE(tr.Map(ring()), 2, tr.Sphere()), "leave out the geometry"),
        (lambda: tr.KDE(tr.Map(ring()), torch.tensor(2.0, requires_grad=True)), "detach"),
        (lambda: tr.find_filaments(tr.Map(ring() * np.nan)), "no pixel with data"),
        (lambda: tr.find_filaments(tr.Map(ring() * 0)), "one value"),
        (lambda: tr.find_filaments(tr.Map(ring() - 1), noise="poisson"), "no counts"),
        (lambda: tr.find_filaments(tr.Map(ring()), bootstrap=5), "--bootstrap is for catalogues"),
        (lambda: tr.find_filaments(tr.Map(ring()), recipe="auto"), "--recipe is for catalogues"),
        (lambda: tr.find_filaments(np.eye(30, 2), noise=1), "for maps"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(tr.InputError, match=words):
        call()
