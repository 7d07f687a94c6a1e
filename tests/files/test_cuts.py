"""Cuts and weights by formula, carried columns, and runs that are repeated."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import MaskedColumn, Table
from hypothesis import given
from hypothesis import strategies as st
from truth import assert_same_web, patch

import torchridge as tr
from torchridge._cli.main import main
from torchridge._geometry.sky import sky_angles

RNG = np.random.default_rng(0)
RA, DEC = sky_angles(patch(200, (100, 130), (0, 30)))
A, B = RNG.normal(0, 2, 200), RNG.integers(-1, 4, 200)
TABLE = Table(
    {
        "ra": RA,
        "dec": DEC,
        "z": RNG.uniform(0.05, 0.06, 200),
        "a": A,
        "class": B,
        "T/|U|": A**2,
        "kind": np.where(B > 1, "G", "QSO"),
    }
)
QUICK = {"graph": False, "nodes": False}


@pytest.mark.parametrize(
    ("cut", "expected"),
    [
        ("a > 1e0", A > 1),
        ("-1 <= A < 2 AND NOT class = -1", (A >= -1) & (A < 2) & (B != -1)),
        ("a > 1 & class > 0 | class == -1", (A > 1) & (B > 0) | (B == -1)),
        ("log10(abs(a) * 2^class) / 2 + 01 > 1", np.abs(A) * 2.0**B > 1),
        ("T/|U| < 1 or `T/|U|` > 9", (A**2 < 1) | (A**2 > 9)),
        ("kind == 'G' && \"QSO\" != kind", B > 1),
        ("class", B != 0),
    ],
)
def test_cuts_keep_the_rows_that_pass(cut, expected):
    catalog = tr.read_catalog(TABLE, where=cut)
    assert (catalog.row == np.flatnonzero(expected)).all() and catalog.dropped == {"outside --where": (~expected).sum()}


def test_a_missing_value_drops_a_row_only_if_the_cut_depends_on_it():
    table = {
        "ra": [50, 60, 70, 9999, 80],
        "dec": [0, 0, 0, 500, 0],
        "a": [np.nan, np.nan, 1, -1, 1],
        "b": [1, 0, 0, 0, 0],
    }
    with pytest.warns(tr.DroppedRowsWarning, match="1 with a missing value in --where"):
        assert tr.read_catalog(table, where="not a < 0 or b > 0").row.tolist() == [0, 2, 4]


@pytest.mark.parametrize(
    "cut",
    [
        "__import__('os').getcwd()",
        "a.__class__",
        "open('f', 'w')",
        "[a for a in a]",
        "lambda: a",
        "a[0] > 1",
        "a >",
        "1 < 2",
        "a + 1",
        "9**9**9**9 > 1",
        "(" * 900 + "a > 1",
        "a > 1" * 900,
        "kind > 1",
        "abs",
    ],
    ids=lambda cut: cut[:20],
)
def test_a_cut_is_never_code(cut, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(tr.InputError) as caught:
        tr.read_catalog(TABLE, where=cut)
    assert "\n" not in str(caught.value) and not list(tmp_path.iterdir())


@given(
    st.lists(
        st.sampled_from(
            ["a", "class", "1", "2.5", "(", ")", "+", "*", "-", "/", ">", "==", "and", "not", "abs", "'G'", ",", "`"]
        ),
        min_size=1,
        max_size=8,
    )
)
def test_any_words_give_rows_or_one_clear_error(words):
    try:
        assert 0 < len(tr.read_catalog(TABLE, where=" ".join(words))) <= 200
    except tr.InputError as error:
        assert ";" in str(error) or "must compare" in str(error)


def test_an_unknown_column_gets_one_line(tmp_path, capsys):
    TABLE.write(tmp_path / "a.csv")
    assert main(["inspect", str(tmp_path / "a.csv"), "--where", "mass > 1e11"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "no column 'mass' for --where; give one of 'ra'" in line


def test_weights_by_formula():
    np.testing.assert_allclose(
        tr.read_catalog(TABLE, weight="T/|U| * (class + z + 1)").weight, A**2 * (B + TABLE["z"] + 1)
    )
    with pytest.raises(tr.InputError, match="negative"):
        tr.read_catalog(TABLE, weight="a * z")
    with pytest.warns(tr.DroppedRowsWarning, match="missing weight"):
        assert len(tr.read_catalog({"ra": [50, 60], "dec": [0, 0], "p": [-99, 1], "q": [-99, 1]}, weight="p*q")) == 1


@pytest.mark.parametrize("kind", ["fits", "csv", "hdf5", "parquet", "frame"])
def test_carried_columns_reach_the_file_unchanged_for_every_row(tmp_path, kind):
    extra = {
        "id": 2**63 - 1 - np.arange(200),
        "big": 2**64 - 1 - np.arange(200, dtype=np.uint64),
        "small": B.astype(np.int16 if kind == "fits" else np.int8),
    }
    table = Table(dict(TABLE.columns) | extra | {"host": MaskedColumn(2**60 + np.arange(200), mask=B == 0)})
    source = table.to_pandas() if kind == "frame" else tmp_path / f"a.{kind}"
    if not isinstance(source, pd.DataFrame):
        table.write(source, **({"path": "t", "serialize_meta": True} if kind == "hdf5" else {}))
    tr.find_filaments(source, where="a > -1", carry="id,big,small,kind,host,ra", **QUICK).write(tmp_path / "web.fits")
    galaxies = tr.read_web(tmp_path / "web.fits").galaxies
    assert (galaxies["USED"] == (A > -1)).all() and (galaxies["INPUT_ra"] == RA).all()
    for name in (*extra, "kind", "host"):
        assert galaxies[name].tolist() == table[name].tolist()


def test_a_survey_and_a_query_carry_columns_too(tmp_path):
    table = Table(dict(TABLE.columns) | {"name": ["Müller"] * 200})
    for carried in (None, "a,name"):
        web = tr.run_survey(table, tmp_path, shell_edges=[0.05, 0.06], carry=carried)
    assert (web.galaxies["a"] == A).all() and web.galaxies["name"][0] == "M\\xfcller" and "escapes" in web.summary()
    assert (web.nearest(table, carry="class")["class"] == B).all()


def test_a_catalog_that_was_read_with_options_repeats_its_run():
    catalog = tr.read_catalog(TABLE, ra="ra", weight="T/|U|", where="a > -2", carry="a", dec_range=(1, 29))
    for extra in ({}, {"weights": np.ones(200)}):
        web = tr.find_filaments(catalog, **extra, **QUICK)
        for source in (catalog, TABLE):
            assert_same_web(tr.find_filaments(source, **extra, **web.options), web)
    assert not tr.find_filaments(catalog, weight="none", **QUICK).meta["weighted"]
    with pytest.raises(tr.InputError, match="not with this --where"):
        tr.find_filaments(catalog, where="a > 0")
