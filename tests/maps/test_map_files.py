"""Maps from files, through the command and into results."""

import gzip
import subprocess
import sys
from pathlib import Path

import astropy_healpix as healpix
import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from test_maps import directions, ring, significant_length, sky_wcs, strong_curves

import torchridge as tr
from torchridge._cli.main import main


def write_healpix(path, columns, **cards):
    table = fits.BinTableHDU.from_columns([fits.Column(name, form, array=values) for name, form, values in columns])
    table.header.update({"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 16} | cards)
    table.writeto(path)
    return path


def write(kind, folder):
    """A ring about x = 40 and y = 50, in pixels."""
    path, image = folder / f"map.{kind}", ring().T
    if kind == "npy":
        np.save(path, ring().astype(">f4"))
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file["k"], file["grids/density"] = np.arange(5.0), ring()
    elif kind == "fits.gz":
        fits.writeto(path, image[None, None])
    elif kind == "fz":
        fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU((1000 * image).astype("i4"))]).writeto(path)
    else:
        hdu = fits.ImageHDU(np.where(np.arange(96) < 3, -99, 1000 * image).astype("i2"))
        hdu.header.update(BLANK=-99, BSCALE=0.001)
        history = fits.BinTableHDU.from_columns([fits.Column("STEP", "J", array=[1, 2])])
        fits.HDUList([fits.PrimaryHDU(), hdu, history]).writeto(path)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["npy", "h5", "fits.gz", "fz", "fits"])
def test_the_command_takes_a_map_with_no_option(kind, tmp_path, capsys):
    path = str(write(kind, tmp_path))
    assert main(["inspect", path]) == 0 and "96 x 96 pixels" in (shown := capsys.readouterr().out)
    assert f"{288 * (kind == 'fits')} of 9,216 pixels" in shown
    assert main(["find", path, "-o", str(tmp_path / "web.fits")]) == 0 and "random phases" in capsys.readouterr().out
    np.testing.assert_allclose(strong_curves(tr.read_web(tmp_path / "web.fits")).mean(0), [40, 50], atol=0.2)


def test_a_cube_keeps_its_axes_and_its_box(tmp_path):
    cube = np.zeros((8, 10, 12))
    cube[2, 3, 4] = 1
    fits.writeto(tmp_path / "cube.fits", cube.T)
    with h5py.File(tmp_path / "cube.h5", "w") as file:
        file["delta"] = cube
        file.create_group("Header").attrs["BoxSize"] = [16, 20, 24]
    for image in (tr.read_map(tmp_path / "cube.fits", box=(16, 20, 24)), tr.read_map(tmp_path / "cube.h5")):
        assert image.geometry == tr.Euclidean(3, (16, 20, 24))
        np.testing.assert_allclose(tr.find_modes(tr.KDE(image, 2.5), [[4, 6, 8]]).modes, [[5, 7, 9]], atol=0.01)


@pytest.mark.slow
def test_healpix_tables_give_one_field_however_they_are_stored(tmp_path):
    values, nested = directions(16) @ [1, 2, 3], healpix.HEALPix(16).nested_to_ring(np.arange(3072))
    north, x = np.flatnonzero(directions(16)[:, 2] > 0), directions(16)[[5, 100, 300]]
    unseen = np.where(directions(16)[:, 2] > 0, values, -1.6375e30)
    images = [
        tr.read_map(write_healpix(tmp_path / "a.fits", [("T", "1024E", unseen.reshape(3, 1024))], COORDSYS="C")),
        tr.read_map(write_healpix(tmp_path / "b.fits", [("PIXEL", "J", north), ("T", "D", values[north])])),
        tr.read_map(
            write_healpix(tmp_path / "c.fits", [("T", "E", -values), ("Q", "E", values[nested])], ORDERING="NESTED"),
            field="q",
        ),
    ]
    for image in images:
        np.testing.assert_allclose(tr.KDE(image, 0.1).density(x), 0.99 * x @ [1, 2, 3], atol=0.01)
    assert "ICRS is assumed" in images[1].summary() and "assumed" not in images[0].summary()
    mask = write_healpix(tmp_path / "mask.fits", [("M", "E", unseen)], COORDSYS="C")
    wavy = tr.Map(np.cos(6 * values)[nested], healpix="nested")
    assert tr.find_filaments(wavy, mask=mask).ridge["DEC"].min() > -1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plane", "cube", "image", "healpix"])
def test_a_result_holds_its_map_and_draws_it(kind, tmp_path):
    image = {
        "plane": lambda: tr.Map(ring(noise=0.1), pixel=(1, 1.5), unit="$x_$"),
        "cube": lambda: tr.Map(ring()[::3, ::3, None] * np.exp(-((np.arange(16) - 8) ** 2) / 3), box=(32, 32, 16)),
        "image": lambda: tr.Map(ring(noise=0.1), wcs=sky_wcs()),
        "healpix": lambda: tr.Map(
            np.exp(-50 * directions(32)[:, 2] ** 2) * (2 + directions(32)[:, 0]), frame="galactic"
        ),
    }[kind]()
    (web := tr.find_filaments(image, noise=0.1)).write(tmp_path / "web.fits")
    again = tr.read_web(tmp_path / "web.fits")
    assert again.summary() == web.summary() and fits.getval(tmp_path / "web.fits", "TRFORMAT") == 2
    assert significant_length(tr.find_filaments(image, **again.options)) == significant_length(web) > 0
    axes = again.plot(tmp_path / "web.png").axes[0]
    (picture,), points = axes.images, np.concatenate(axes.collections[0].get_segments())
    (left, right, bottom, top), dots = picture.get_extent(), picture.get_array()
    column, row = ((points - [left, bottom]) / [right - left, top - bottom] * dots.shape[::-1]).astype(int).T
    assert np.ma.median(dots[row.clip(0, len(dots) - 1), column.clip(0, dots.shape[1] - 1)]) > np.quantile(
        dots.compressed(), 0.8
    )
    assert again.nearest(strong_curves(web)[:3])["DISTANCE"].max() < 1e-3


def test_the_stored_result_of_a_map_opens():
    web = tr.read_web(Path(__file__).parents[1] / "fixtures" / "v2" / "map.fits.gz")
    assert significant_length(web) == pytest.approx(157, rel=0.05) and len(web.plot().axes[0].images) == 1


@pytest.mark.slow
def test_the_lensing_map_runs_as_it_stands(shared, tmp_path):
    source, result = shared / "data" / "ramses_convergence.fits", tmp_path / "web.fits"
    assert main(["find", str(source), "-o", str(result), "--plot", str(tmp_path / "web.png")]) == 0
    values = fits.getdata(source).astype(float)
    phases = np.fft.rfft2(np.random.default_rng(0).standard_normal(values.shape))
    scrambled = np.fft.irfft2(np.abs(np.fft.rfft2(values)) * phases / np.abs(phases))
    assert significant_length(tr.read_web(result)) > 10 * max(
        significant_length(tr.find_filaments(tr.Map(scrambled))), 35
    )


def test_bad_files_are_refused_in_one_line(tmp_path, capsys):
    header = fits.PrimaryHDU(np.zeros((2, 2, 2), "f4")).header
    header.update(NAXIS1=2048, NAXIS2=2048, NAXIS3=2048)
    (tmp_path / "huge.fits").write_bytes(header.tostring().encode())
    spectral = WCS(naxis=3)
    spectral.wcs.ctype = ["RA---TAN", "DEC--TAN", "VRAD"]
    spectral.wcs.crval = [0, 0, -1e4]
    fits.writeto(tmp_path / "spectral.fits", np.ones((5, 5, 5)), spectral.to_header())
    (tmp_path / "short.fits").write_bytes(gzip.decompress(write("fits.gz", tmp_path).read_bytes())[:9000])
    np.save(tmp_path / "table.npy", np.ones((500, 40)))
    faults = {"huge.fits": "over the limit", "spectral.fits": "--planes", "short.fits": "truncated", "table.npy": "--"}
    for name, words in faults.items():
        assert main(["find", str(tmp_path / name), "-o", str(tmp_path / "web.fits")]) == 1
        assert words in (said := capsys.readouterr().err) and said.count("\n") == 1


def test_inspecting_a_map_needs_no_torch(tmp_path):
    code = "import sys; from torchridge._cli.main import main; sys.exit(main(sys.argv[1:]) or 'torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code, "inspect", write("fits", tmp_path)], check=True)
