"""Every public call documents its arguments and result, shows the options that it takes, and has true examples."""

import dataclasses
import doctest
import inspect
import pydoc
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchridge as tr
from torchridge._options import (
    CLASSIFY_GROUPS,
    FIND_GROUPS,
    MEASURE_GROUPS,
    SUITE_GROUPS,
    SURVEY_GROUPS,
    MeasureOptions,
    ReadOptions,
)

ROOT = Path(__file__).parents[2]


def public(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value)
        elif callable(value):
            yield f"{module.__name__}.{name}", value
        if inspect.isclass(value):
            for own, member in vars(value).items():
                if not own.startswith("_") and own != "extra_repr" and isinstance(member, property | type(public)):
                    yield f"{module.__name__}.{name}.{own}", member


PUBLIC = dict(public(tr))
WITH_OPTIONS = {
    tr.find_filaments: FIND_GROUPS,
    tr.run_survey: SURVEY_GROUPS,
    tr.run_suite: SUITE_GROUPS,
    tr.read_catalog: [ReadOptions],
    tr.Web.nearest: [ReadOptions],
    tr.Web.connectivity: [ReadOptions],
    tr.classify: CLASSIFY_GROUPS,
    tr.Web.stack: [MeasureOptions],
    **dict.fromkeys((tr.Web.profile, tr.Web.density_profile, tr.Web.alignment, tr.Web.flow), MEASURE_GROUPS),
}


def listed(text, *headings):
    """The names that have an entry under these headings."""
    sections = re.findall(rf"^(?:{'|'.join(headings)}):\n((?:    .*\n?)+)", text, re.MULTILINE)
    entries = re.findall(r"^    (\w+(?:, \w+)*): \S", "\n".join(sections), re.MULTILINE)
    return {name for entry in entries for name in entry.split(", ")}


def test_the_walk_reaches_every_kind_of_public_name():
    expected = ("find_ridges", "Web.plot", "Web.ridge", "mocks.cross", "nn.WebFeatures.forward", "sconce.DirSCMS.DirMS")
    assert {f"torchridge.{name}" for name in expected} <= set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_no_argument_or_result_is_undocumented(name):
    value = PUBLIC[name]
    text = inspect.cleandoc(value.__doc__ or "")
    assert text and not text.startswith(f"{name.rpartition('.')[2]}(")  # The latter is a dataclass's own.
    if isinstance(value, property) or (inspect.isclass(value) and "__init__" not in vars(value)):
        return
    signature = inspect.signature(value)
    assert inspect.Parameter.VAR_KEYWORD not in {each.kind for each in signature.parameters.values()}
    arguments = {own for own in signature.parameters if own != "self" and not own.startswith("_")}
    assert arguments == listed(text, "Args", "Keyword Args", *["Attributes"] * dataclasses.is_dataclass(value))
    assert ("\nReturns:\n" in text) == (inspect.isfunction(value) and signature.return_annotation not in (None, "None"))


def test_the_main_calls_have_examples():
    main = (tr.find_filaments, tr.run_survey, tr.read_catalog, tr.read_map, tr.Web, tr.Map, tr.KDE, tr.find_ridges)
    assert all(">>>" in each.__doc__ for each in (*main, tr.find_modes, tr.nn.WebFeatures, tr.nn.WebStatistics))


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")])
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"np": np, "torch": torch, "tr": tr}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, scope, name, None, None)
    outcome = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("call", WITH_OPTIONS)
def test_help_shows_each_option_with_its_default(call):
    shown, parameters = pydoc.render_doc(call, renderer=pydoc.plaintext), inspect.signature(call).parameters
    for field in (field for group in WITH_OPTIONS[call] for field in dataclasses.fields(group)):
        assert parameters[field.name].default == field.default and f" {field.name}: " in shown


def test_what_is_written_from_the_table_of_options_is_current():
    for path, text in runpy.run_path(str(ROOT / "scripts" / "write_options.py"))["files"]().items():
        assert path.read_text(encoding="utf-8") == text, "run scripts/write_options.py"


@pytest.mark.slow
def test_a_type_checker_knows_the_options(tmp_path):
    (script := tmp_path / "user.py").write_text(
        """import numpy as np, torch, torchridge as tr
web = tr.find_filaments("a", recipe="auto", bandwidth=("1deg", "450km/s"), box=np.ones(3), dtype=torch.float64, ra=1)
tr.find_filaments(tr.read_catalog("a", z_range=(0, 0.1), carry=["id"]), **web.options).nearest("b", ra="x")
tr.find_filaments("a", bandwith=1)  # wrong
tr.find_filaments("a", recipe="best")  # wrong
tr.run_survey("a", "out", workers="many")  # wrong
web.nearest("b", bootstrap=3)  # wrong
"""
    )
    found = subprocess.run([sys.executable, "-m", "mypy", script], cwd=ROOT, capture_output=True, text=True).stdout
    assert set(re.findall(r"user\.py:(\d+): error", found)) == {"4", "5", "6", "7"}, found
