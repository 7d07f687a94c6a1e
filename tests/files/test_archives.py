"""What archives and surveys publish: stated frames, sexagesimal parts, fixed widths, workbooks and masks."""

import json
import warnings

import astropy_healpix as healpix
import numpy as np
import openpyxl
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from test_reading import DEC, RA, SKY, Z, assert_right, lines, read  # noqa: F401
from truth import patch

import torchridge as tr
from torchridge._cli.main import main
from torchridge._io.config import with_config
from torchridge._io.window.masks import read_mask

HMS = [text.split() for text in SKY.ra.to_string("hour", sep=" ", precision=4, pad=True)]
DMS = [text.split() for text in SKY.dec.to_string(sep=" ", precision=3, alwayssign=True, pad=True)]
PARTS = (*zip(*HMS, strict=True), *zip(*DMS, strict=True), Z)
SIGNED = (*PARTS[:3], [part[0][0] for part in DMS], [part[0][1:] for part in DMS], *PARTS[4:])
PAIRS = [" ".join(first + second) for first, second in zip(HMS, DMS, strict=True)]
QUICK = {"geometry": "sphere", "graph": False, "nodes": False}


@pytest.mark.slow
def test_the_sample_formats(shared, tmp_path, monkeypatch):
    folder = shared / "formats"
    monkeypatch.chdir(folder)
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        if "command" in expected:
            assert main([*expected["command"].split(), "-q", "--no-graph", "-o", str(tmp_path / f"{name}.out")]) == 0
            continue
        with warnings.catch_warnings(action="ignore"):
            catalog = tr.read_catalog(name, **expected.get("options", {}))
        sky = [catalog.ra, catalog.dec] + [catalog.redshift] * (catalog.redshift is not None)
        first = np.column_stack(sky)[0] if catalog.positions is None else catalog.positions[0]
        np.testing.assert_allclose(first, list(expected["first"].values()), atol=1e-5, rtol=0, err_msg=name)
        assert len(catalog) == expected["rows"] and (catalog.box and catalog.box[0]) == expected.get("box")
        assert catalog.unit == expected.get("unit", catalog.unit)


def in_frame(frame, **attributes):
    return SKY.transform_to(SkyCoord(0, 0, unit="deg", frame=frame, **attributes).frame.replicate_without_data())


FRAMES = {
    "fk4": {},
    "fk5": {"equinox": "J1975"},
    "galactic": {},
    "supergalactic": {},
    "barycentricmeanecliptic": {"equinox": "J2020"},
}


@pytest.mark.parametrize("kind", ["ecsv", "fits", "hdf5", "parquet"])
@pytest.mark.parametrize("frame", FRAMES)
def test_a_saved_skycoord_keeps_its_frame(tmp_path, frame, kind):
    options = {"path": "t", "serialize_meta": True} if kind == "hdf5" else {}
    Table({"c": SkyCoord(in_frame(frame, **FRAMES[frame])), "z": Z}).write(path := tmp_path / f"a.{kind}", **options)
    assert_right(tr.read_catalog(path))


@pytest.mark.parametrize(
    ("system", "equinox", "frame", "names", "ucds"),
    [
        ("eq_FK4", "B1950", "fk4", ("RA", "DEC"), ("", "")),
        ("eq_FK4", "B1900", "fk4", ("RA1900", "DE1900"), ("pos.eq.ra;meta.main", "pos.eq.dec;meta.main")),
        ("eq_FK5", "J1975", "fk5", ("a", "d"), ("POS_EQ_RA_MAIN", "POS_EQ_DEC_MAIN")),
        ("galactic", "", "galactic", ("lon", "lat"), ("", "")),
        ("ICRS", "", "galactic", ("first", "second"), ("pos.galactic.lon", "pos.galactic.lat")),
    ],
)
def test_a_votables_systems_and_ucds(read, system, equinox, frame, names, ucds):  # noqa: F811
    own = in_frame(frame, **({"equinox": equinox} if equinox else {})).spherical
    fields = [
        f'name="{name}" ref="c" unit="deg"' + f' ucd="{ucd}"' * bool(ucd) for name, ucd in zip(names, ucds, strict=True)
    ]
    fields += ['name="z" ucd="phot.mag"', 'name="q" ucd="src.redshift"', 'name="e" ucd="stat.error;src.redshift"']
    cells = "".join(
        "<TR><TD>" + row.replace(",", "</TD><TD>") + "</TD></TR>"
        for row in lines(",", (own.lon.deg, own.lat.deg, Z + 1, Z, Z / 9)).split()
    )
    table = (
        "".join(f'<FIELD {field} datatype="double"/>' for field in fields)
        + f"<DATA><TABLEDATA>{cells}</TABLEDATA></DATA>"
    )
    coosys = f'<COOSYS ID="c" system="{system}"' + f' equinox="{equinox}"' * bool(equinox) + "/>"
    text = f'<?xml version="1.0"?><VOTABLE version="1.3"><RESOURCE>{coosys}<TABLE>{table}</TABLE></RESOURCE></VOTABLE>'
    assert_right(read(text))


@pytest.mark.parametrize(
    ("cards", "frame", "equinox"),
    [({"EQUINOX": 1900.0}, "fk4", "B1900"), ({"RADESYS": "FK5", "EQUINOX": 1975.0}, "fk5", "J1975")],
)
def test_a_fits_equinox_applies_unless_the_name_has_its_own(tmp_path, cards, frame, equinox):
    own = in_frame(frame, equinox=equinox)
    for columns in ({"RA": own.ra.deg, "DEC": own.dec.deg}, {"RAJ2000": RA, "DEJ2000": DEC}):
        Table(columns | {"z": Z}, meta=cards).write(tmp_path / "a.fits", overwrite=True)
        assert_right(tr.read_catalog(tmp_path / "a.fits"))


B1950 = [" ".join(pair.split()) for pair in SKY.fk4.to_string("hmsdms", sep=" ", precision=4)]
SEXAGESIMAL = {
    "split": ("RAh,RAm,RAs,DE-,DEd,DEm,DEs,z\n" + lines(",", SIGNED), {}),
    "by their heads": ("RAh,RAm,RAs,DE-,DEd,DEm,DEs,z\n" + lines(",", SIGNED), {"ra": "RAh", "dec": "DEd"}),
    "signed degrees": ("ra_h;ra_m;ra_s;dec_deg;dec_min;dec_sec;z\n" + lines(";", PARTS), {}),
    "spaced": ("# RA Dec z\n" + lines(" ", PARTS), {}),
    "listed": (lines(" ", SIGNED), {"ra": "1,2,3", "dec": "4,5,6,7", "redshift": 8}),
    "numbered": (lines(" ", PARTS), {"ra": 1, "dec": 4, "redshift": 7}),
    "simbad": (
        "A query\n---\n\n #|coord1 (ICRS,J2000/2000)|radvel|redshift|Mag V\n--|---|---|---|---\n"
        + lines("|", (range(12), PAIRS, Z * 3e5, Z, "~" * 12)),
        {},
    ),
    "simbad in FK4": ("#;coord1 (FK4,B1950/1950);radvel;redshift\n" + lines(";", (range(12), B1950, Z * 3e5, Z)), {}),
    "leda": ("al2000,de2000,v\n" + lines(",", (RA / 15, DEC, Z * 299792.458)), {}),
}


@pytest.mark.parametrize(("text", "options"), SEXAGESIMAL.values(), ids=SEXAGESIMAL)
def test_sexagesimal_parts_keep_the_sign_of_zero_degrees(read, text, options):  # noqa: F811
    assert_right(read(text, **options))


def test_parts_are_not_taken_for_whole_angles(read):  # noqa: F811
    with pytest.raises(tr.InputError, match="give --ra 1,2,3 --dec 4,5,6"):
        read(lines(" ", PARTS), ra=1, dec=2)
    columns = dict(zip(("RAh", "RAm", "RAs", "DEd", "DEm", "DEs"), np.array(PARTS[:6], dtype=float) + 0.0, strict=True))
    with pytest.warns(tr.InputWarning, match="count as north"):
        tr.read_catalog(columns)


RULE = "-" * 80 + "\n"
DESCRIPTION = (
    f"Byte-by-byte Description of file: table1.dat\n{RULE}   Bytes Format Units  Label  Explanations\n{RULE}"
    "   1-  2 I2     h      RAh    Right ascension (B1950)\n   3-  4 I2     min    RAm    Minutes\n"
    "   5- 11 F7.4   s      RAs    Seconds\n      12 A1     ---    DE-    Sign\n  13- 14 I2     deg    DEd    Degrees\n"
    "  15- 16 I2     arcmin DEm    Minutes\n  17- 23 F7.4   arcsec DEs    Seconds\n"
    f"  24- 31 F8.6   ---    z      ?=9.999999 Redshift, by Müller\n                              (1)\n{RULE}"
)
FIXED = lines("", ([pair.replace(" ", "") for pair in B1950], [f"{z:.6f}" for z in Z]))


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.booleans(),
)
def test_machine_readable_tables_however_they_are_saved(tmp_path_factory, encoding, newline, has_readme):
    folder, head = tmp_path_factory.mktemp("cds"), f"Title: A table\n{'=' * 80}\n{DESCRIPTION}Note (1): 2 of 3\n{RULE}"
    for name, text in (
        {"ReadMe": head + "(End)\n", "table1.dat": FIXED} if has_readme else {"table1.dat": head + FIXED}
    ).items():
        (folder / name).write_bytes(text.replace("\n", newline).encode(encoding))
    assert_right(tr.read_catalog(folder / "table1.dat"))


def test_workbooks_and_numpy_archives(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Galaxien")
    for row in (["Auswahl März"], [], ["Name", "RA (°)", "Dec (°)", "z"], *zip(["G\t1"] * 12, RA, DEC, Z, strict=True)):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    np.savez_compressed(tmp_path / "a.npz", ra=RA, dec=DEC, z=Z, seed=3, other=np.zeros(5))
    np.savez(tmp_path / "b.npz", galaxies=Table({"ra": RA, "dec": DEC, "z": Z}).as_array())
    for name in ("a.xlsx", "a.npz", "b.npz"):
        assert_right(tr.read_catalog(tmp_path / name))
    assert "2 'Galaxien', and not 1 'Sheet'" in tr.read_catalog(tmp_path / "a.xlsx").summary()
    np.savez(tmp_path / "c.npz", pos=np.column_stack([RA, DEC, Z]), BoxSize=400.0)
    assert tr.read_catalog(tmp_path / "c.npz").box == (400, 400, 400)
    np.savez(tmp_path / "d.npz", ra=RA.astype(object), dec=DEC)
    with pytest.raises(tr.InputError, match="pickled"):
        tr.read_catalog(tmp_path / "d.npz")


@pytest.mark.parametrize("name", ["PHZ_MEDIAN", "SPE_Z", "lp_zBEST", "rvz_redshift", "Z_B", "DNF_Z", "spectra.Z"])
def test_the_redshifts_of_surveys(name):
    assert_right(tr.read_catalog({"ra": RA, "dec": DEC, name: Z, "z_err": Z / 9}))


def test_what_is_not_used_or_is_doubtful_is_said():
    sky = {"ra": RA, "dec": DEC}
    for name in ("V", "V-R", "vh"):
        catalog = tr.read_catalog(sky | {name: Z + 16})
        assert catalog.redshift is None and "a magnitude" in catalog.summary()
    assert_right(tr.read_catalog(sky | {"b": Z, "v": Z * 299792.458}))
    summary = tr.read_catalog(sky | {"my_photoz": Z, "my_photoz_err": Z, "WEIGHT_CP": Z}).summary()
    assert "'my_photoz' may hold redshifts" in summary and "'WEIGHT_CP' may hold weights" in summary
    with pytest.warns(tr.InputWarning, match="look like pixels"):
        tr.find_filaments(sky | {"x": RA, "y": DEC}, **QUICK | {"geometry": "flat"})


@given(
    st.sampled_from(["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_configs_however_they_are_saved(tmp_path_factory, encoding, newline):
    path = tmp_path_factory.mktemp("config") / "a.toml"
    path.write_bytes('# März\nversion = "1"\nbandwidth = "2°"\n'.replace("\n", newline).encode(encoding))
    assert with_config(path, {}) == {"bandwidth": "2°"}


PROBES = patch(4000, (0, 360), (-90, 90))


@pytest.mark.parametrize("form", ["NUNIQ", "RANGE", "json", "ascii"])
def test_mocs(tmp_path, form):
    cells, path = (
        {1: [3, 4], 5: list(range(7000, 7900)), 14: [healpix.xyz_to_healpix(*PROBES[0], 2**14, order="nested")]},
        tmp_path / "moc",
    )
    if form in ("json", "ascii"):
        text = f"1/3,4 5/7000-7899\n14/{cells[14][0]}"
        path.write_text(
            json.dumps({order: list(map(int, own)) for order, own in cells.items()}) if form == "json" else text
        )
    else:
        pairs = [(order, int(pixel)) for order, own in cells.items() for pixel in own]
        values = [4 * 4**order + pixel for order, pixel in pairs]
        values = (
            [(pixel + end) * 4 ** (29 - order) for order, pixel in pairs for end in (0, 1)]
            if form == "RANGE"
            else values
        )
        Table({form: values}, meta={"ORDERING": form}).write(path, format="fits")
    expected = np.any(
        [np.isin(healpix.xyz_to_healpix(*PROBES.T, 2**order, order="nested"), own) for order, own in cells.items()],
        axis=0,
    )
    mask = read_mask(path)
    assert (mask.contains(PROBES) == expected).all() and mask.inside.mean() == pytest.approx(
        2 / 48 + 900 / 12_288, rel=1e-3
    )


@pytest.mark.parametrize("form", ["text", "fits"])
def test_mangles_polygons(tmp_path, form):
    rng, path = np.random.default_rng(0), tmp_path / "mask.ply"
    axes, sizes, weights = (
        patch(24, (0, 360), (-90, 90), seed=1).reshape(8, 3, 3),
        rng.uniform(0.05, 1.2, (8, 3)) * rng.choice([1, 1, -1], (8, 3)),
        rng.choice([0, 0.5, 1], 8),
    )
    expected = np.zeros(len(PROBES), dtype=bool)
    for axis, size, weight in zip(axes, sizes, weights, strict=True):
        drop = 1 - PROBES @ axis.T
        expected[np.where(size < 0, drop > -size, drop < size).all(1)] = weight > 0
    if form == "text":
        polygons = (
            f"polygon {number} ( 3 caps, {weights[number]} weight, 0 pixel, 1.0 str):\n"
            + lines(" ", (*axes[number].T, sizes[number]))
            for number in range(8)
        )
        path.write_text("8 polygons\nsnapped\n" + "".join(polygons))
    else:
        Table(
            {"XCAPS": axes, "CMCAPS": sizes, "NCAPS": np.full(8, 3), "WEIGHT": weights, "USE_CAPS": np.full(8, 7)}
        ).write(path, format="fits")
    mask = read_mask(path)
    assert (mask.contains(PROBES) == expected).all() and mask.inside.mean() == pytest.approx(expected.mean(), abs=0.03)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 - 9])
    with pytest.raises(tr.InputError, match="truncated"):
        read_mask(path)


def test_a_mask_without_a_frame_says_what_was_assumed_and_what_fits_better(tmp_path):
    latitude = SkyCoord(*PROBES.T, representation_type="cartesian").galactic.b.deg
    points, inside = PROBES[np.abs(latitude) > 25], np.abs(healpix.healpix_to_xyz(np.arange(3072), 16)[2]) > 0.35
    Table({"I": inside * 1.0}, meta={"ORDERING": "RING"}).write(path := tmp_path / "mask.fits")
    with pytest.warns(tr.InputWarning, match="give --mask-frame galactic"):
        web = tr.find_filaments(points, mask=path, **QUICK)
    assert "taken to be ICRS" in web.summary() and web.meta["dropped"]
    assert not tr.find_filaments(points, mask=path, mask_frame="galactic", **QUICK).meta["dropped"]
    fits.setval(path, "COORDSYS", value="G", ext=1)
    assert not tr.find_filaments(points, mask=path, **QUICK).meta["notes"]
