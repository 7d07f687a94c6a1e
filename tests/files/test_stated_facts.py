"""What a file states of its own frame, cosmology and chunks is followed, and nothing is made up for what it lacks."""

import struct

import h5py
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.io import fits
from astropy.table import Table

import torchridge as tr

RULE = "-" * 80 + "\n"
RA, DEC = 15 * (np.arange(1, 20) + 10 / 60), np.full(19, 20.5)
ROWS = tr.mocks.voronoi_box(800).points.numpy()


def cds_table(folder, wording):
    (folder / "ReadMe").write_text(
        f"Byte-by-byte Description of file: g.dat\n{RULE}   Bytes Format Units  Label  Explanations\n{RULE}"
        f"   1-  2  I2    h      RAh    {wording}\n   4-  5  I2    min    RAm    minutes\n"
        f"       7  A1    ---    DE-    sign\n   8-  9  I2    deg    DEd    degrees\n"
        f"  11- 12  I2    arcmin DEm    minutes\n{RULE}"
    )
    (folder / "g.dat").write_text("".join(f"{hour:02d} 10 +20 30\n" for hour in range(1, 20)))
    return tr.read_catalog(folder / "g.dat")


def assert_in_frame(catalog, frame):
    truth = SkyCoord(RA, DEC, unit="deg", frame=frame).icrs
    assert truth.separation(SkyCoord(catalog.ra, catalog.dec, unit="deg")).arcsec.max() < 0.1


@pytest.mark.parametrize(
    ("wording", "frame"),
    [
        ("Right ascension 1950 (hours)", "fk4"),
        ("Right ascension (1950)", "fk4"),
        ("right ascension (Equatorial Coord. 1950.0)", "fk4"),
        ("Hours of RA, Equinox=1950", "fk4"),
        ("RA, epoch and equinox 1950", "fk4"),
        ("RA (Epoch=1983.5, Eq. B1950)", "fk4"),
        ("RA (FK4)", "fk4"),
        ("RA (1900)", FK4(equinox="B1900")),
        ("RA, equinox J1991.25", FK5(equinox="J1991.25")),
        ("RA (J2000) at epoch J2016.0", "icrs"),
        ("RA at Ep=J2016.0", "icrs"),
        ("RA (ICRS), measured from 1950", "icrs"),
    ],
)
def test_an_equinox_is_understood_however_it_is_worded(tmp_path, wording, frame):
    catalog = cds_table(tmp_path, wording)
    assert_in_frame(catalog, frame)
    assert "equinox, so" not in catalog.summary()


@pytest.mark.parametrize("wording", ["RA from Abell (1958)", "RA (J2015.5)", "RA at epoch 1950"])
def test_a_year_that_is_not_understood_gets_a_note(tmp_path, wording):
    catalog = cds_table(tmp_path, wording)
    assert_in_frame(catalog, "icrs")
    assert "not taken for an equinox" in catalog.summary()


@pytest.mark.parametrize("form", ["ecsv", "vot", "fits", "tsv", "memory"])
def test_every_format_with_descriptions_gives_its_equinox(tmp_path, form):
    table, path = Table({"RA": RA, "DE": DEC}), tmp_path / f"g.{form}"
    table["RA"].description = "Right ascension (1950)"
    if form == "tsv":
        rows = "".join(f"{ra}\t{dec}\n" for ra, dec in zip(RA, DEC, strict=True))
        path.write_text(f"#Column\tRA\t(F8.4)\tRight ascension (1950)\t[ucd=pos.eq.ra]\nRA\tDE\n{rows}")
    elif form == "fits":
        hdu = fits.table_to_hdu(table)
        hdu.header.comments["TTYPE1"] = "Right ascension (1950)"
        hdu.writeto(path)
    elif form != "memory":
        table.write(path, format={"vot": "votable", "ecsv": "ascii.ecsv"}[form])
    assert_in_frame(tr.read_catalog(table if form == "memory" else path), "fk4")


def gadget_hdf5(path, centimetres=3.085678e24, **parameters):
    with h5py.File(path, "w") as file:
        file.create_group("Header").attrs.update(BoxSize=100.0, NumFilesPerSnapshot=1)
        file.create_group("Parameters").attrs.update(UnitLength_in_cm=centimetres, **parameters)
        file["PartType1/Coordinates"] = ROWS
    return path


def rockstar(path, header):
    np.savetxt(path, ROWS, header=f"X Y Z\n{header}\nBox size: 100.0 Mpc/h", comments="#")
    return path


def swift(path):
    with h5py.File(path, "w") as file:
        file.create_group("Header").attrs.update(BoxSize=[100.0] * 3)
        file.create_group("Units").attrs["Unit length in cgs (U_L)"] = [3.085678e24]
        file.create_group("Cosmology").attrs.update(h=[0.6], Omega_cdm=[0.25], Omega_b=[0.05], Omega_lambda=[0.7])
        file["PartType1/Coordinates"] = ROWS
    return path


@pytest.mark.parametrize(
    ("write", "bandwidth", "expected", "cosmology"),
    [
        (lambda path: gadget_hdf5(path, HubbleParam=0.73, Omega0=0.25), "6Mpc", 4.38, "FlatLambdaCDM(H0=73, Om0=0.25)"),
        (lambda path: gadget_hdf5(path, HubbleParam=1.0, Hubble=60.0, Omega0=0.3), "6Mpc", 6, "H0=60,"),
        (lambda path: gadget_hdf5(path, HubbleParam=1.0, Hubble=60.0), "3Mpc/h", 5, "H0=60,"),
        (lambda path: gadget_hdf5(path, 3.085678e21, HubbleParam=0.5, Hubble=0.1), "10kpc", 5, "H0=50,"),
        (lambda path: rockstar(path, "Om = 0.3; Ol = 0.5; h = 0.8"), "6Mpc", 4.8, "Om0=0.3, Ode0=0.5)"),
        (lambda path: rockstar(path, "Omega_M = 0.27; Omega_L = 0.73; h0 = 0.70"), "6Mpc", 4.2, "H0=70, Om0=0.27)"),
        (lambda path: rockstar(path, "a = 1.0"), "6Mpc", 6 * 0.6766, "Planck18"),
        (swift, "3Mpc/h", 5, "FlatLambdaCDM(H0=60, Om0=0.3)"),
    ],
)
def test_lengths_are_converted_with_the_files_own_h(tmp_path, write, bandwidth, expected, cosmology):
    web = tr.find_filaments(write(tmp_path / "a"), bandwidth=bandwidth, graph=False)
    assert web.bandwidth == pytest.approx(expected, rel=1e-3)
    assert cosmology in web.options["cosmology"]
    assert cosmology in web.summary()


def test_a_given_cosmology_overrides_the_files_and_a_note_says_so(tmp_path):
    path = gadget_hdf5(tmp_path / "a", HubbleParam=0.73)
    web = tr.find_filaments(path, bandwidth="6Mpc", graph=False, cosmology="Planck18")
    assert web.bandwidth == pytest.approx(6 * 0.6766)
    assert "though the file states FlatLambdaCDM(H0=73" in web.summary()


def test_a_cube_and_a_query_take_the_files_h_too(tmp_path):
    path = gadget_hdf5(tmp_path / "a", HubbleParam=0.5)
    web = tr.find_filaments(path, bandwidth=5)
    in_kpc = Table(ROWS * 2000, names="xyz", units=["kpc"] * 3)
    np.testing.assert_allclose(web.nearest(in_kpc)["DISTANCE"], web.galaxies["DISTANCE"], atol=1e-4)
    with h5py.File(path, "a") as file:
        file["density"] = np.histogramdd(ROWS, 20)[0]
    cube = tr.find_filaments(tr.read_map(path, table="density"), bandwidth="12Mpc", graph=False)
    assert cube.bandwidth == pytest.approx(6)


@pytest.mark.parametrize("fate", ["whole", "missing", "truncated"])
def test_a_virtual_snapshot_needs_all_of_its_chunks(tmp_path, fate):
    layout = h5py.VirtualLayout(ROWS.shape, "f8")
    for number in range(2):
        with h5py.File(tmp_path / f"s.{number}.hdf5", "w") as file:
            file["PartType1/Coordinates"] = ROWS[400 * number :][:400]
        layout[400 * number : 400 * number + 400] = h5py.VirtualSource(
            f"s.{number}.hdf5", "PartType1/Coordinates", (400, 3)
        )
    with h5py.File(tmp_path / "s.hdf5", "w") as file:
        file.create_virtual_dataset("PartType1/Coordinates", layout)
    if fate == "whole":
        np.testing.assert_array_equal(tr.read_catalog(tmp_path / "s.hdf5").positions, ROWS)
        return
    chunk = tmp_path / "s.1.hdf5"
    chunk.unlink() if fate == "missing" else chunk.write_bytes(chunk.read_bytes()[:3000])
    for read in (tr.read_catalog, lambda path: tr.read_map(path, table="PartType1/Coordinates")):
        with pytest.raises(tr.InputError, match=r"s\.1\.hdf5 is missing or damaged"):
            read(tmp_path / "s.hdf5")


@pytest.mark.parametrize(("types", "order", "is_labelled"), [(2, "<", False), (6, ">", True), (7, "<", True)])
def test_gadget_4s_binary_header(tmp_path, types, order, is_labelled):
    def record(data):
        return struct.pack(f"{order}i", len(data)) + data + struct.pack(f"{order}i", len(data))

    counts, masses = [0] * (types - 1) + [800], [0] * (types - 1) + [2.5]
    head = struct.pack(f"{order}{2 * types}q{types}d3di4x2q", *counts, *counts, *masses, 1.0, 0.0, 100.0, 1, 0, 0)
    blocks = {b"HEAD": head, b"POS ": ROWS.astype(f"{order}f8").tobytes()}
    (tmp_path / "snap").write_bytes(
        b"".join(record(label + bytes(4)) * is_labelled + record(data) for label, data in blocks.items())
    )
    catalog = tr.read_catalog(tmp_path / "snap", weight="Masses")
    np.testing.assert_array_equal(catalog.positions, ROWS)
    assert (catalog.box, catalog.weight[0]) == ((100, 100, 100), 2.5)


@pytest.mark.parametrize("empty", [0, 1, 2])
@pytest.mark.parametrize("kind", ["rockstar", "ahf", "no bytes"])
def test_halo_chunks_may_be_empty(tmp_path, kind, empty):
    parts = [ROWS[:300], ROWS[300:]]
    parts.insert(empty, ROWS[:0])
    for number, part in enumerate(parts):
        path = tmp_path / (f"a.{number:04d}.z0.000.AHF_halos" if kind == "ahf" else f"halos_3.{number}.ascii")
        has_header = number == 0 if kind == "ahf" else kind == "rockstar" or len(part)
        np.savetxt(path, np.c_[part[:, 0] * 0, part], header="id x y z" if has_header else "", comments="#")
    np.testing.assert_array_equal(tr.read_catalog(path).positions, ROWS)


def test_an_empty_hdf5_chunk_may_have_lost_its_shape(tmp_path):
    for number, part in enumerate([np.zeros(0), ROWS]):
        with h5py.File(tmp_path / f"fof.{number}.hdf5", "w") as file:
            file.create_group("Header").attrs["NumFiles"] = 2
            file["Group/GroupPos"], file["Group/GroupMass"], file["Group/GroupLen"] = part, *np.ones((2, len(part)))
    np.testing.assert_array_equal(tr.read_catalog(tmp_path / "fof.0.hdf5").positions, ROWS)


def test_asdf_is_refused_with_the_way_to_convert_it(tmp_path):
    (tmp_path / "halo_info_000.asdf").write_bytes(b"#ASDF 1.0.0\n%YAML 1.1\n\xd3BLK\0\0")
    with pytest.raises(tr.InputError, match=r"Abacus.*CompaSOHaloCatalog"):
        tr.read_catalog(tmp_path / "halo_info_000.asdf")
