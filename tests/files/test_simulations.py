"""Halo lists and snapshots, written here as their own documentation lays them out."""

import sys

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchridge as tr
from torchridge._cli.main import main

XYZ = (50 * np.random.default_rng(0).random((60, 3))).astype(np.float32).astype(float)
IDS = 2**62 + np.arange(60)
QUICK = {"graph": False, "nodes": False}


def rows(before="", after=" 0.5", some=slice(None), separator=" "):
    return "".join(
        f"{before}{number} {x} {y} {z}{after}\n".replace(" ", separator)
        for number, (x, y, z) in zip(IDS[some], XYZ[some], strict=True)
    )


ROCKSTAR = "#ID X Y Z A[x](500c) T/|U|\n#a = 1.0\n#Box size: 50.000000 Mpc/h\n#Units: Positions in Mpc / h (comoving)\n"
TREES = "#scale(0) id(1) x(2) y(3) z(4) mmp?(5) T/|U|\n#Omega_M = 0.3; h0 = 0.7\n#Full box size = 50.000000 Mpc/h\n"
HALO_LISTS = {
    "rockstar": ROCKSTAR + rows(after=" 1 0.5"),
    "hlist": TREES + rows("1.0 ", " 1 0.5"),
    "ahf": "#ID(1)\tXc(2)\tYc(3)\tZc(4)\tb(5)\t\n" + rows(after=" 0.5 ", separator="\t"),
}


@given(
    kind=st.sampled_from(list(HALO_LISTS)),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_halo_lists_however_they_are_saved(tmp_path_factory, kind, encoding, newline):
    (path := tmp_path_factory.mktemp("haloes") / "list").write_bytes(
        HALO_LISTS[kind].replace("\n", newline).encode(encoding)
    )
    catalog = tr.read_catalog(path, where=f"ID != {IDS[0]}")
    np.testing.assert_array_equal(catalog.positions, XYZ[1:])
    assert (catalog.box, catalog.unit) == ((None, "") if kind == "ahf" else ((50, 50, 50), "Mpc/h"))


def test_merger_trees_say_that_they_hold_every_epoch(tmp_path):
    (path := tmp_path / "tree_0_0_0.dat").write_text(
        TREES + "2\n#tree 1\n" + rows("1.0 ", " 1 0") + "#tree 2\n" + rows("0.5 ", " 1 0")
    )
    with pytest.warns(tr.InputWarning, match="every epoch"):
        np.testing.assert_array_equal(tr.read_catalog(path, where="scale == 1").positions, XYZ)


def test_a_halo_finders_chunks_are_read_as_one(tmp_path):
    for number in range(3):
        (tmp_path / f"halos_7.{number}.ascii").write_text(
            ROCKSTAR + rows(after=" 1 0", some=slice(20 * number, 20 * number + 20))
        )
    np.testing.assert_array_equal(tr.read_catalog(tmp_path / "halos_7.1.ascii").positions, XYZ)
    assert len(tr.read_catalog(tmp_path / "halos_7.1.ascii", chunks=False)) == 20
    (tmp_path / "halos_7.0.ascii").unlink()
    with pytest.warns(tr.InputWarning, match="missing"):
        assert len(tr.read_catalog(tmp_path / "halos_7.1.ascii")) == 40


def write_hdf5(path, datasets, **groups):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[name] = values
        for name, attributes in groups.items():
            file.require_group(name).attrs.update(attributes)
    return path


def subfind(folder):
    header = {"Header": {"BoxSize": 50_000.0, "NumFiles": 12}, "Parameters": {"UnitLength_in_cm": 3.085678e21}}
    for number in range(12):  # The first and the last hold no subhalo.
        own = slice(6 * number - 6, 6 * number) if 0 < number < 11 else slice(0)
        datasets = {"Subhalo/SubhaloPos": 1000 * XYZ[own], "Subhalo/SubhaloCM": XYZ[own], "Subhalo/Id": IDS[own]}
        datasets = (datasets if len(XYZ[own]) else {}) | {"Group/GroupPos": 1000 * XYZ[number : number + 1]}
        write_hdf5(folder / f"fof_subhalo_tab_099.{number}.hdf5", datasets, **header)
    return folder / "fof_subhalo_tab_099.0.hdf5"


def test_subfind_is_read_from_all_of_its_chunks_in_its_own_unit(tmp_path):
    groups = tr.read_catalog(path := subfind(tmp_path))
    assert len(groups) == 12 and "'/Group', and not 2 '/Subhalo'" in groups.summary() and "12 files" in groups.summary()
    web = tr.find_filaments(path, table="Subhalo", bandwidth="6Mpc/h", carry="Id", **QUICK)
    assert web.geometry == tr.Euclidean(3, box=50_000) and web.bandwidth == pytest.approx(6000)
    assert "side 50000 ckpc/h" in web.summary() and (web.galaxies["Id"] == IDS).all()
    for options in ({"box": "none"}, {"geometry": tr.Euclidean(3)}):
        assert tr.find_filaments(path, table="Subhalo", **options, **QUICK).geometry == tr.Euclidean(3)


def test_missing_and_truncated_chunks_are_named(tmp_path, capsys):
    path, chunk = subfind(tmp_path), tmp_path / "fof_subhalo_tab_099.5.hdf5"
    chunk.write_bytes(chunk.read_bytes()[:900])
    assert main(["inspect", str(path)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "099.5.hdf5" in line and "truncated" in line and "again" in line
    chunk.unlink()
    with pytest.warns(tr.InputWarning, match="12 files, of which 1 are missing"):
        assert len(tr.read_catalog(path)) == 11


def test_swift_and_soap(tmp_path):
    header = {
        "Header": {"BoxSize": [50.0, 50, 60], "NumFilesPerSnapshot": [8], "Virtual": [1]},
        "Units": {"Unit length in cgs (U_L)": [3.08567758e24]},
    }
    snapshot = write_hdf5(tmp_path / "a.h5", {"Cells/Centres": XYZ[:8], "PartType1/Coordinates": XYZ}, **header)
    datasets = {
        "BoundSubhalo/CentreOfMass": XYZ + 1,
        "InputHalos/HaloCentre": XYZ,
        "SO/200_crit/TotalMass": np.arange(60.0),
    }
    soap = write_hdf5(tmp_path / "b.h5", datasets | {"Cells/Centres": XYZ[:8]}, **header)
    for catalog in (tr.read_catalog(snapshot), tr.read_catalog(soap, where="SO/200_crit/TotalMass >= 0")):
        np.testing.assert_array_equal(catalog.positions, XYZ)
        assert (catalog.box, catalog.unit) == ((50, 50, 60), "cMpc")
    np.testing.assert_array_equal(tr.read_catalog(soap, positions="BoundSubhalo/CentreOfMass").positions, XYZ + 1)
    isolated = header | {"Parameters": {"InitialConditions:periodic": "0"}}
    assert tr.read_catalog(write_hdf5(tmp_path / "c.h5", {"PartType1/Coordinates": XYZ}, **isolated)).box is None


def gadget_bytes(some, order, labelled, precision, files):
    """Two particles of gas, whose masses have a block, and then dark matter."""

    def record(content):
        size = np.array(len(content), f"{order}u4").tobytes()
        return size + content + size

    def block(label, *arrays):
        content = b"".join(np.asarray(values).astype(order + kind).tobytes() for values, kind in arrays)
        return record(label + np.array(len(content) + 8, f"{order}u4").tobytes()) * labelled + record(content)

    counts, positions = [2, len(XYZ[some]), 0, 0, 0, 0], np.concatenate([np.ones((2, 3)), XYZ[some]])
    head = [(counts, "i4"), ([0, 3.5, 0, 0, 0, 0, 1, 0], "f8"), ([0] * 9 + [files], "i4"), ([50] + [0] * 15, "f8")]
    blocks = [block(b"HEAD", *head), block(b"POS ", (positions, precision)), block(b"VEL ", (-positions, precision))]
    return b"".join([*blocks, block(b"ID  ", ([1, 2, *IDS[some]], "u8")), block(b"MASS", ([7, 8], precision))])


@given(st.sampled_from("<>"), st.booleans(), st.sampled_from(["f4", "f8"]), st.sampled_from([1, 3]))
def test_gadgets_binary_snapshots(tmp_path_factory, order, labelled, precision, files):
    folder = tmp_path_factory.mktemp("gadget")
    for number, some in enumerate(np.array_split(np.arange(60), files)):
        (path := folder / f"snap_005.{number}").write_bytes(gadget_bytes(some, order, labelled, precision, files))
    matter = tr.read_catalog(path, table="PartType1", weight="Masses", where=f"ParticleIDs > {IDS[0]}")
    np.testing.assert_array_equal(matter.positions, XYZ[1:])
    assert matter.box == (50, 50, 50) and set(matter.weight) == {3.5}
    assert tr.read_catalog(path, weight="Masses").weight.tolist() == [7, 8] * files
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(tr.InputError, match="truncated"):
        tr.read_catalog(path)


def test_a_box_that_does_not_fit_is_warned_of_or_refused(recwarn):
    points = 50 * np.random.default_rng(0).random((400, 3)) - 20
    tr.find_filaments(points, box=50, **QUICK)
    assert not [each for each in recwarn if each.category is tr.InputWarning]
    for box, cause in ((50 * 1.47, "68% of the box"), (50 / 1.47, "wrapped")):
        with pytest.warns(tr.InputWarning, match=cause):
            assert "check --box" in tr.find_filaments(points, box=box, **QUICK).summary()
    with pytest.raises(tr.InputError, match="times the box's side of 50; give --box in"):
        tr.find_filaments(1000 * points, box=50)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    path = write_hdf5(tmp_path / "a.h5", {"pos": XYZ})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(tr.InputError, match="needs h5py; install that, or torchridge's extra 'hdf5'"):
        tr.read_catalog(path)


@pytest.mark.parametrize("fault", ["", "9 1 2 3 1 0 0\n", "9 1 2 3 1\n", "#9 1 2 3 1 0\n"])
def test_rows_are_checked_in_every_block_of_a_long_list(tmp_path, monkeypatch, fault):
    monkeypatch.setattr("torchridge._io.formats.text_rows._BLOCK", 500)
    (path := tmp_path / "list").write_text(ROCKSTAR + rows(after=" 1 0") * 5 + fault + rows(after=" 1 0"))
    if fault.startswith("9"):
        with pytest.raises(tr.InputError, match="line 305 has"):
            tr.read_catalog(path)
    else:
        np.testing.assert_array_equal(tr.read_catalog(path).positions, np.tile(XYZ, (6, 1)))
