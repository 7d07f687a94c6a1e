import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from hypothesis import given
from hypothesis import strategies as st

import torchridge as tr
from torchridge import _limits

RNG = np.random.default_rng(0)
RA, DEC, Z = (
    RNG.uniform(30, 330, 12).round(6),
    np.r_[-0.5, RNG.uniform(-80, 80, 11)].round(6),
    RNG.uniform(0.01, 0.2, 12).round(6),
)
TABLE = Table({"name": [f"G {row}" for row in range(12)], "ra": RA, "dec": DEC, "z": Z})
SKY = SkyCoord(RA, DEC, unit="deg")


def assert_right(catalog, redshift=True):
    np.testing.assert_allclose([catalog.ra, catalog.dec], [RA, DEC], atol=1e-5, rtol=0)
    if redshift:
        np.testing.assert_allclose(catalog.redshift, Z, atol=1e-6, rtol=0)


def lines(separator=",", columns=(RA, DEC, Z)):
    return "".join(separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


@pytest.fixture
def read(tmp_path):
    def reader(content, **options):
        path = tmp_path / "catalog.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tr.read_catalog(path, **options)

    return reader


def test_the_sample_catalogues(shared):
    folder = shared / "catalogs"
    clean = np.loadtxt(folder / "clean.csv", delimiter=",", skiprows=1)
    for path in set(folder.iterdir()) - {folder / "README.md"}:
        if path.name.startswith("refuse"):
            with pytest.raises(tr.InputError, match=path.stem.removeprefix("refuse_")):
                tr.read_catalog(path)
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", tr.DroppedRowsWarning)
            catalog = tr.read_catalog(path)
        assert any("dropped 4 rows" in str(each.message) for each in caught) == (path.stem == "missing_values")
        np.testing.assert_allclose(np.c_[catalog.ra, catalog.dec], clean[:, :2], atol=1e-5, rtol=0)
        np.testing.assert_allclose(catalog.redshift, clean[:, 2], atol=1e-6, rtol=0)


@given(
    separator=st.sampled_from([",", ";", "\t", "|", " ", "   ", ", ", " ; "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Galaxien, Auswahl März 2024\n\n", "# made on 1 2 3\n", "\n\n"]),
    header=st.sampled_from(
        [
            ("ra", "dec", "z"),
            ("RA (°)", "Dec (°)", "Redshift"),
            ("RAJ2000", "DEJ2000", "zsp"),
            ("RA_deg", "DEC_deg", "Z_SPEC"),
        ]
    ),
    comment=st.sampled_from(["", "#", "# "]),
    comma=st.booleans(),
    tail=st.sampled_from(["", "\n\n", "(12 rows)\n"]),
)
def test_text_in_any_ordinary_form(tmp_path_factory, separator, encoding, newline, title, header, comment, comma, tail):
    body = lines(separator).replace(".", "," if comma and "," not in separator else ".")
    path = tmp_path_factory.mktemp("text") / "catalog"
    path.write_bytes(
        (title + comment + separator.join(header) + "\n" + body + tail).replace("\n", newline).encode(encoding)
    )
    assert_right(tr.read_catalog(path))


SEXAGESIMAL = (
    SKY.ra.to_string("hour", sep=":", precision=4),
    SKY.dec.to_string(sep=":", precision=3, alwayssign=True, pad=True),
    Z,
)
TEXTS = {
    "sexagesimal": "RA;Dec;z\n" + lines(";", SEXAGESIMAL),
    "spaced sexagesimal": "RA\tDec\tz\n" + lines("\t", SEXAGESIMAL).replace(":", " "),
    "lettered": "ra dec z\n" + lines(" ", (SKY.ra.to_string("hour", precision=4), SKY.dec.to_string(precision=3), Z)),
    "galactic": "# GLON[deg] GLAT[deg] cz[km/s]\n"
    + lines(" ", (SKY.galactic.l.deg, SKY.galactic.b.deg, Z * 299792.458)),
    "B1950": "RAB1950,DEB1950,z\n" + lines(",", (SKY.fk4.ra.deg, SKY.fk4.dec.deg, Z)),
    "units row": 'ra\tdec\tz\nrad\trad\t \n"-----"\t"-----"\t"----"\n'
    + lines("\t", (np.radians(RA), np.radians(DEC), Z)),
    "hours": "RA [h],Dec [deg],v (m/s)\n" + lines(",", (RA / 15, DEC, Z * 299792458)),
    "magnitude z": "ra,dec,i,z,redshift\n" + lines(",", (RA, DEC, Z + 17, Z + 16, Z)),
    "unit vectors too": "cx,cy,cz,ra,dec,z\n" + lines(",", (*SKY.cartesian.xyz.value, RA, DEC, Z)),
    "sextractor": "#  1 ALPHA_J2000 Right ascension [deg]\n#  2 DELTA_J2000 Declination [deg]\n#  3 Z\n" + lines(" "),
    "joined files": "ra,dec,z\n" + lines().replace("\n", "\nra,dec,z\n,,\n", 1),
    "quoted names": "name,ra,dec,z\n" + lines(",", (['"a, b\nc"'] * 12, RA, DEC, Z)),
    "index column": TABLE.to_pandas().to_csv(),
}


@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_conventions(read, text):
    assert_right(read(text))
    assert_right(read(gzip.compress(text.encode())))


@pytest.mark.parametrize("kind", ["fits", "fits.gz", "ecsv", "xml", "hdf5", "parquet", "npy", "ipac"])
def test_formats_with_their_units_and_masks(tmp_path, kind):
    table, path = TABLE.copy(), tmp_path / f"catalog.{kind}"
    table.add_row(["lost", 1.0, 1.0, 0.1])
    if kind == "npy":
        table["ra"][-1] = np.nan
        np.save(path, table.as_array())
    else:
        table["ra"] = MaskedColumn(np.radians(table["ra"]), unit="rad", mask=np.arange(13) == 12)
        table["dec"].unit = "deg"
        options = {
            "xml": {"format": "votable"},
            "hdf5": {"path": "g/t", "serialize_meta": True},
            "ipac": {"format": "ascii.ipac"},
        }
        if kind == "ipac":
            table.remove_column("name")
        table.write(path, **options.get(kind, {}))
    with pytest.warns(tr.DroppedRowsWarning, match="1 rows"):
        assert_right(tr.read_catalog(path))


@pytest.mark.parametrize(
    "source",
    [TABLE, TABLE.to_pandas(), dict(TABLE), TABLE.as_array(), Table({"where": SKY.galactic, "z": Z})],
    ids=type,
)
def test_objects(source):
    assert_right(tr.read_catalog(source))


def test_sky_coordinates_and_nullable_frames():
    assert_right(tr.read_catalog(SKY.galactic), redshift=False)
    frame = pd.DataFrame({"ra": pd.array([*RA, None], dtype="Float64"), "dec": [*DEC, 0]})
    with pytest.warns(tr.DroppedRowsWarning):
        assert_right(tr.read_catalog(frame), redshift=False)


def test_a_chosen_fits_table_with_scaling_and_nulls(tmp_path):
    stored = np.append(np.round((RA - 100) * 1e6), -1).astype(">i4")
    hdu = fits.BinTableHDU.from_columns(
        [
            fits.Column("RA", "J", null=-1, array=stored),
            fits.Column("DEC", "D", array=np.append(DEC, 0)),
            fits.Column("FLUX", "50E", array=np.zeros((13, 50))),
        ],
        name="GAL",
    )
    hdu.header["TSCAL1"], hdu.header["TZERO1"] = 1e-6, 100
    fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(Table({"a": [1], "b": [2]})), hdu]).writeto(
        path := tmp_path / "a.fits"
    )
    for choice in ("gal", 2):
        with pytest.warns(tr.DroppedRowsWarning):
            assert_right(tr.read_catalog(path, table=choice), redshift=False)
    with pytest.raises(tr.InputError, match="GAL"):
        tr.read_catalog(path, table="stars")


def test_a_wide_file_is_not_held_in_memory(tmp_path, monkeypatch):
    import tracemalloc

    monkeypatch.setattr("torchridge._io.formats.binary._BLOCK_BYTES", 2**18)
    Table({"ra": np.full(2000, 50.0), "dec": np.zeros(2000), "spectrum": np.zeros((2000, 1000))}).write(
        path := tmp_path / "wide.fits"
    )
    tracemalloc.start()
    tr.read_catalog(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 8


def test_boxes(read, tmp_path):
    import h5py

    xyz = RNG.uniform(-500, 500, (12, 3))
    np.save(tmp_path / "a.npy", xyz)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["PartType1/Coordinates"] = xyz
    for catalog in (
        read("px py pz vx\n" + lines(" ", (*xyz.T, Z))),
        read("ANDFIELD COORDS\n[3 12]\nBBOX [0 0 0] [1 1 1]\n" + lines(" ", xyz.T)),
        read("a b c\n" + lines(" ", xyz.T), positions="a,b,c"),
        tr.read_catalog(tmp_path / "a.npy"),
        tr.read_catalog(tmp_path / "a.h5"),
    ):
        np.testing.assert_array_equal(catalog.positions, xyz)
        assert catalog.ra is None


@pytest.mark.parametrize(
    ("text", "named", "options"),
    [
        ("ra,RAJ2000,dec,z\n" + lines(",", (RA, RA + 1, DEC, Z)), "--ra", {"ra": "ra"}),
        ("ra,dec,z_spec,z_phot\n" + lines(",", (RA, DEC, Z, Z + 0.1)), "--redshift", {"redshift": "Z_SPEC"}),
        ("ra,dec,z\n" + lines(",", (np.radians(RA), np.radians(DEC), Z)), "--angle-unit", {"angle_unit": "rad"}),
        ("ra,dec,z\n" + lines(",", (RA / 15, DEC, Z)), "--angle-unit", {"angle_unit": "hour"}),
        ("lon,lat,z\n" + lines(",", (SKY.galactic.l.deg, SKY.galactic.b.deg, Z)), "--frame", {"frame": "galactic"}),
        (lines(), "--ra", {"ra": 1, "dec": 2, "redshift": 3}),
        ("ra,dec,z\n" + lines(",", (DEC, RA, Z)), "swapped", {"ra": "dec", "dec": "ra"}),
        ("ra,dec,z\n" + lines(",", (RA, DEC, Z * 299792.458)), "--velocity", {"velocity": "z"}),
        ("ra,dec,z,weight\n" + lines(",", (RA, DEC, Z, -Z)), "negative", {"weight": "none"}),
        ("alpha1,dec,z\n" + lines(), "--ra", {"ra": "alpha1"}),
    ],
)
def test_doubts_name_the_option_that_settles_them(read, text, named, options):
    with pytest.raises(tr.InputError, match=named):
        read(text)
    assert_right(read(text, **options))


@pytest.mark.parametrize("marker", ["", "NaN", "null", "-9999", "-999.0", "-99.99", "inf", "#N/A", "#DIV/0!", "1e30"])
def test_missing_values_are_counted(read, marker):
    with pytest.warns(tr.DroppedRowsWarning, match="dropped 2 rows"):
        catalog = read(f"ra,dec,z\n{marker},1,0.1\n{lines()}50,{marker},0.1\n60,1,{marker}\n")
    assert catalog.row.tolist() == [*range(1, 13), 14] and np.isnan(catalog.redshift[-1])
    assert catalog.dropped == {"a missing position": 2}


def test_a_sentinel_among_like_values_is_a_value():
    assert (
        len(tr.read_catalog({"ra": [99.0, -99.0, -120, 30], "dec": [0, 1, 2, 3], "cz": [9999.0, 8000, 12000, 99]})) == 4
    )


def test_cuts():
    catalog = tr.read_catalog(
        {"ra": [355, 5, 180, 6, 7] * units.deg, "dec": [0, 0, 0, 50, 0], "z": [0.1, 0.1, 0.1, 0.1, 0.2]},
        ra_range=(350, 10),
        dec_range="-5,5",
        z_range=(0.1, 0.2),
    )
    assert catalog.row.tolist() == [0, 1] and sum(catalog.dropped.values()) == 3


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("ra,dec\n", "empty"),
        (bytes(range(256)) * 4, "binary"),
        ("<html><body>404</body></html>", "web page"),
        ("ra dec z\n" + lines(" ") + "10 0.1\n", "line 14 has 2 values"),
        ("ra,dec,z\n" + lines() + "12abc,1,0.1\n", "line 14.*not a number"),
        ("ra,dec,z\n" + lines() + "oops\n" + lines(), "line 14"),
        ("ra;dec\n" + "10:00:00;+01:00:00\n150.5;+01:00:00\n", "sexagesimal"),
        ("ra\tdec\tcz\n" + "150\t10\t15,649\n" * 3, "--decimal"),
        (gzip.compress(("ra,dec,z\n" + lines()).encode())[:-20], "truncated"),
        ("ANDFIELD COORDS\n[3 5]\n1 2 3\n", "announces"),
    ],
    ids=range(11),
)
def test_bad_files_get_one_line(read, content, cause):
    with pytest.raises(tr.InputError, match=cause) as caught:
        read(content)
    assert "\n" not in str(caught.value) and "catalog.txt" in str(caught.value)


@pytest.mark.parametrize("kind", ["fits", "parquet", "hdf5", "xml"])
def test_truncated_binary_files_are_refused(read, tmp_path, kind):
    Table({"ra": np.tile(RA, 100), "dec": np.tile(DEC, 100)}).write(
        path := tmp_path / f"a.{kind}", **{"hdf5": {"path": "t"}, "xml": {"format": "votable"}}.get(kind, {})
    )
    with pytest.raises(tr.InputError, match="truncated"):
        read(path.read_bytes()[: path.stat().st_size // 2])


def test_the_limit_on_rows(read, monkeypatch):
    monkeypatch.setattr(_limits, "MOST_ROWS", 10)
    with pytest.raises(tr.InputError, match="limit"):
        read("ra,dec,z\n" + lines())
