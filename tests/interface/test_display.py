"""Summaries in notebooks, and progress bars."""

import io
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from astropy.table import Table

import torchridge as tr
from torchridge._display import progress_bar


def test_a_notebook_shows_the_summaries_and_names_stay_text(tmp_path):
    path, name = tmp_path / "<b>&.ecsv", "<script>w</script>"
    x, y = tr.mocks.voronoi_box(400, dim=2).points.numpy().T
    Table({"x": x, "y": y, "weight": 1 + x / 100, name: x}).write(path)
    catalog = tr.read_catalog(path, weight=name)
    for value in (catalog, tr.find_filaments(catalog), tr.Map(np.ones((8, 8)), pixel=1, unit="<i>")):
        table = ElementTree.fromstring(value._repr_html_())
        assert {element.tag for element in table.iter()} == {"table", "thead", "tr", "th", "td"}
        shown = " ".join(" ".join(table.itertext()).split())
        assert " ".join(value.summary().split()) in shown and ("<i>" in shown or (name in shown and "<b>&" in shown))


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "wanted", "is_drawn"),
    [
        (Terminal, True, True),
        (Notebook, True, True),
        (Terminal, False, False),
        (io.StringIO, True, False),
        (type(None), True, False),
    ],
)
def test_bars_are_drawn_only_where_someone_watches(stream, wanted, is_drawn, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    with progress_bar(wanted, "ridges") as update:
        assert (update is not None) == is_drawn
        if update:
            update(1, 2)
