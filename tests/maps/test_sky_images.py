"""Images in every celestial frame, HEALPix's cards, planes, and spectral cubes."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import FK4, BarycentricMeanEcliptic, SkyCoord
from astropy.io import fits

import torchridge as tr
from torchridge._cli.main import main
from torchridge._io.window.masks import read_mask

Y, X = np.mgrid[:40, :40] - 19.5
BAR = np.exp(-((Y / 2) ** 2 + (X / 10) ** 2) / 2)
LINE = 1_420_405_751.768 * u.Hz


def write(path, values, first="RA---TAN", second="DEC--TAN", **cards):
    own = {"CTYPE1": first, "CTYPE2": second, "CRVAL1": 80.0, "CRVAL2": 10.0, "CRPIX1": 20.5, "CRPIX2": 20.5}
    fits.writeto(path, values, fits.Header(own | {"CDELT1": -0.02, "CDELT2": 0.02} | cards))
    return path


@pytest.mark.parametrize(
    ("axes", "cards", "frame"),
    [
        (("ELON-TAN", "ELAT-TAN"), {}, BarycentricMeanEcliptic()),
        (("ELON-TAN", "ELAT-TAN"), {"EQUINOX": 1950.0}, BarycentricMeanEcliptic(equinox="B1950")),
        (("SLON-TAN", "SLAT-TAN"), {}, "supergalactic"),
        (("GLON-TAN", "GLAT-TAN"), {}, "galactic"),
        (("RA---TAN", "DEC--TAN"), {"EQUINOX": 1950.0}, FK4()),
        (("ELAT-TAN", "ELON-TAN"), {"CRVAL1": 10.0, "CRVAL2": 80.0}, BarycentricMeanEcliptic()),
    ],
)
def test_an_image_in_any_frame_is_placed_in_icrs(tmp_path, axes, cards, frame):
    peak = tr.find_filaments(write(tmp_path / "a.fits", BAR, *axes, **cards), bandwidth="2pix").nodes[0]
    truth = SkyCoord(80, 10, unit="deg", frame=frame)
    assert truth.icrs.separation(SkyCoord(peak["RA"], peak["DEC"], unit="deg")).deg < 1e-3


@pytest.mark.parametrize(
    ("axes", "cards"),
    [(("HLON-TAN", "HLAT-TAN"), {}), (("TLON-TAN", "TLAT-TAN"), {}), (("RA---TAN", "DEC--TAN"), {"RADESYS": "GAPPT"})],
)
def test_a_frame_that_moves_is_refused(tmp_path, axes, cards):
    with pytest.raises(tr.InputError, match="no fixed place in ICRS"):
        tr.read_map(write(tmp_path / "a.fits", BAR, *axes, **cards))


def healpix(path, values, form="E", null=None, **cards):
    hdu = fits.BinTableHDU.from_columns([fits.Column("SIGNAL", form, array=values, null=null)])
    hdu.header.update({"PIXTYPE": "HEALPIX", "ORDERING": "NESTED", "NSIDE": 8, **cards})
    hdu.writeto(path)
    return path


@pytest.mark.parametrize("card", ["BAD_DATA", "TNULL", "FIRSTPIX", "padded"])
def test_healpix_cards_mark_pixels_without_data_in_maps_and_masks(tmp_path, card):
    truth, path = np.where(np.arange(768) < 576, np.nan, 1 + np.arange(768) % 7), tmp_path / "a.fits"
    if card == "BAD_DATA":
        healpix(path, np.nan_to_num(truth, nan=9.9e9), BAD_DATA=9.9e9)
    elif card == "TNULL":
        healpix(path, np.nan_to_num(truth, nan=255), "B", 255)
    else:
        healpix(path, np.append(truth[576:], [5] * 8 * (card == "padded")), FIRSTPIX=576, LASTPIX=767)
    np.testing.assert_array_equal(tr.read_map(path).values, truth)
    np.testing.assert_array_equal(read_mask(path).inside, np.isfinite(truth))


@pytest.mark.parametrize("cards", [{}, {"FIRSTPIX": 0, "LASTPIX": 767}, {"FIRSTPIX": 700}])
def test_a_part_of_the_sky_that_cannot_be_placed_is_refused(tmp_path, cards):
    with pytest.raises(tr.InputError, match="mend"):
        tr.read_map(healpix(tmp_path / "a.fits", np.ones(192), **cards))


def test_field_chooses_a_plane_and_the_first_is_the_default(tmp_path):
    path = write(tmp_path / "a.fits", np.stack([BAR * number for number in range(1, 6)]), CTYPE3="STOKES")
    np.testing.assert_array_equal(tr.read_map(path).values, BAR)
    assert "first of its 5 planes" in tr.read_map(path).summary()
    np.testing.assert_array_equal(tr.read_map(path, field=3).values, 3 * BAR)
    with pytest.raises(tr.InputError, match="from 1 to 5"):
        tr.read_map(path, field=6)


def cube(path, kind="VRAD", unit="km/s", first=3000.0, step=20.0, **cards):
    """A straight filament that moves by a plane for every two pixels."""
    depth = np.arange(24)[:, None, None] - 11.5
    values = np.exp(-((Y / 1.5) ** 2 + ((depth - X / 2) / 1.5) ** 2 + (X / 14) ** 2) / 2)
    return write(path, values, CTYPE3=kind, CUNIT3=unit, CRVAL3=first, CRPIX3=12.5, CDELT3=step, **cards)


@pytest.mark.parametrize(
    ("kind", "unit", "first", "step", "doppler"),
    [
        ("VRAD", "km/s", 30000.0, 20.0, u.doppler_radio),
        ("VOPT", "m/s", 3e7, -2e4, u.doppler_optical),
        ("VELO", "km/s", 30000.0, 20.0, u.doppler_relativistic),
        ("FREQ", "MHz", 1300.0, 0.1, u.doppler_radio),
    ],
)
def test_a_spectral_cubes_filament_is_found_at_its_redshifts(tmp_path, kind, unit, first, step, doppler):
    web = tr.find_filaments(cube(tmp_path / "a.fits", kind, unit, first, step), bandwidth="1.5pix,1.5pix", noise=0.05)
    curves = web.curves[web.curves["SIGNIFICANT"] & (np.abs(web.curves["RA"] - 80) < 0.2)]
    planes = -np.asarray(curves["RA"] - 80) * np.cos(np.radians(10)) / 0.02 / 2
    truth = (LINE / ((first + step * planes) * u.Unit(unit)).to(u.Hz, doppler(LINE))).value - 1
    assert np.ptp(planes) > 8
    assert np.abs(curves["REDSHIFT"] - truth).max() < 0.3 * web.bandwidth[1]
    assert np.abs(curves["DEC"] - 10).max() < 0.005
    assert ("21 cm" in web.summary()) == (kind == "FREQ")


def test_a_cube_is_found_stored_drawn_and_queried(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube("a.fits")
    assert main(["find", "a.fits", "--bandwidth", "2arcmin,40km/s", "--noise", "0.05", "--plot", "a.png", "-q"]) == 0
    web = tr.read_web("web.fits")
    assert web.bandwidth == pytest.approx((np.radians(2 / 60), 40 / 299_792.458))
    table = web.nearest([[80, 10, 0.010108], [80, 10, 0.05]], anywhere=True)
    assert table["DISTANCE"][0] < 0.05
    assert table["EDGE"].tolist() == [False, True]


def test_planes_are_chosen_or_summed(tmp_path):
    values = fits.getdata(path := cube(tmp_path / "a.fits"))
    np.testing.assert_allclose(tr.read_map(path, planes=(3, 9)).values, values[2:9].sum(0))
    np.testing.assert_array_equal(tr.read_map(path, field=12).values, values[11])
    summed = tr.find_filaments(path, planes="1,24", bandwidth="2pix", noise=0.05)
    assert summed.geometry == tr.Sphere()
    assert summed.filaments["LENGTH"][summed.filaments["SIGNIFICANT"]].sum() > 0.5
    with pytest.raises(tr.InputError, match="from 1 to 24"):
        tr.read_map(path, planes=(20, 25))


def test_planes_without_a_distance_are_left_out_with_a_note(tmp_path):
    image = tr.read_map(cube(tmp_path / "a.fits", first=100.0))
    assert image.mask[:, 0, 0].tolist() == [False] * 7 + [True] * 17
    assert "7 planes at a redshift of 0 or less" in image.summary()
