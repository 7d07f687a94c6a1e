"""Against sconce-scms, as a black box: the native functions, and the drop-in ones."""

import importlib
import inspect

import numpy as np
import pandas as pd
import pytest
import torch
from sconce import DirLinSCMS, DirSCMS, EucSCMS, utils
from truth import CASES, Case

import torchridge as tr

WEIGHTS = np.linspace(0.5, 3, 120)
EQUAL_CONE = Case(tr.LightCone(), (0.15, 0.15))
WIDE_CONE = Case(tr.Product(tr.Sphere(3), tr.Euclidean(2)), (0.3, 0.25))


def sample(case):
    return case.sample(120).numpy(), case.sample(8, seed=1, noise=0.12).numpy()


def ends(result):
    return (result[0] if isinstance(result, tuple) else result)[:, :, -1]


def twin(function):
    module = importlib.import_module(f"torchridge.{function.__module__}")
    return getattr(module, function.__name__)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "weights"),
    [(CASES[name], weights) for name in ("plane", "space", "sphere", "three-sphere") for weights in (None, WEIGHTS)]
    + [(EQUAL_CONE, None)],
)
def test_native_results_match(case, weights):
    points, start = sample(case)
    kde = case.kde(points, weights=weights, dtype=torch.float64)
    total = 1 if weights is None else weights.sum()
    if isinstance(case.geometry, tr.LightCone):
        options = dict(zip("hb", case.bandwidth, strict=True))
        density, modes, plain, log = (
            DirLinSCMS.DirLinKDE,
            DirLinSCMS.DirLinMS,
            DirLinSCMS.DirLinSCMS,
            DirLinSCMS.DirLinSCMSLog,
        )
    elif isinstance(case.geometry, tr.Sphere):
        options = {"h": case.bandwidth, "wt": weights}
        density, modes, plain, log = DirSCMS.DirKDE, DirSCMS.DirMS, DirSCMS.DirSCMS, DirSCMS.DirSCMSLog
    else:
        options = {"h": case.bandwidth, "wt": weights}
        density, modes, plain, log = EucSCMS.KDE, EucSCMS.MS, EucSCMS.SCMS, EucSCMS.SCMSLog
        total *= case.bandwidth ** (case.geometry.dim - 1)  # The reference divides by h, not by h^D.
    np.testing.assert_allclose(kde.density(start) * total, density(start, points, **options), rtol=1e-10)
    # The sphere's mean shift stops by a cosine, which resolves no step below 1e-8; so it is restarted.
    peaks = start
    for _ in range(40):
        peaks = ends(modes(peaks, points, eps=1e-15 if modes is DirSCMS.DirMS else 1e-11, **options))
    assert case.gap(tr.find_modes(kde, start, tol=1e-10).points, peaks).max() < 1e-5
    for dim in range(1, case.geometry.dim):
        for function in (plain, log):
            ours = tr.find_ridges(kde, start, dim=dim, log_density=function is log, tol=1e-10, max_iter=5000)
            assert (
                case.gap(ours.points, ends(function(start, points, d=dim, eps=1e-10, max_iter=5000, **options))).max()
                < 1e-5
            )


def calls():
    short = [{}, {"max_iter": 5}, {"eps": 1e-3}]
    for names, functions in (
        (("plane", "space"), (EucSCMS.KDE, EucSCMS.KDEGradLog, EucSCMS.MS, EucSCMS.SCMS, EucSCMS.SCMSLog)),
        (
            ("sphere", "three-sphere"),
            (DirSCMS.DirKDE, DirSCMS.DirKDEGradLog, DirSCMS.DirMS, DirSCMS.DirSCMS, DirSCMS.DirSCMSLog),
        ),
    ):
        for function in functions:
            known = inspect.signature(function).parameters
            for name in names:
                extras = [*short, {"wt": WEIGHTS}, {"stop_cri": "pts_diff"}, {"diff_method": "mean"}, {"h": None}]
                extras += [{"d": 2}] * (CASES[name].geometry.dim == 3)
                for extra in extras:
                    if extra.keys() <= known.keys():
                        yield pytest.param(
                            function,
                            CASES[name],
                            {"h": CASES[name].bandwidth} | extra,
                            id=f"{function.__name__}-{name}-{''.join(extra)}",
                        )
    for name in ("KDE", "MS", "MS_CA", "SCMS", "SCMSLog"):
        function = getattr(DirLinSCMS, "DirLin" + name)
        for label, case, shape in (
            ("equal", EQUAL_CONE, {}),
            ("cone", CASES["cone"], {}),
            ("wide", WIDE_CONE, {"q": 3, "D": 2}),
        ):
            for extra in [*short[: 1 if name == "KDE" else 3], {"h": None, "b": None}]:
                options = dict(zip("hb", case.bandwidth, strict=True)) | shape | extra
                yield pytest.param(function, case, options, id=f"{function.__name__}-{label}-{''.join(extra)}")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:some points have not converged")
@pytest.mark.parametrize(("function", "case", "options"), list(calls()))
def test_drop_ins_return_the_same_arrays(function, case, options):
    points, start = sample(case)
    ours, theirs = twin(function)(start, points, **options), function(start, points, **options)
    assert type(ours) is type(theirs)
    for own, other in zip(ours, theirs, strict=True) if isinstance(ours, tuple) else [(ours, theirs)]:
        np.testing.assert_allclose(own, other, rtol=1e-9, atol=1e-8, strict=True)


@pytest.mark.parametrize("module", [EucSCMS, DirSCMS, DirLinSCMS])
def test_every_function_has_a_drop_in_with_its_arguments(module):
    functions = [
        each for each in vars(module).values() if inspect.isfunction(each) and each.__module__ == module.__name__
    ]
    assert len(functions) == 5
    for function in functions:
        ours, theirs = (
            [(name, each.default) for name, each in inspect.signature(one).parameters.items()]
            for one in (twin(function), function)
        )
        assert ours == theirs


def test_conversions_match():
    x, y, z = np.random.default_rng(0).standard_normal((3, 20))
    np.testing.assert_allclose(twin(utils.cart2sph)(x, y, z), utils.cart2sph(x, y, z))
    np.testing.assert_allclose(twin(utils.sph2cart)(90 * x, 20 * y, 2), utils.sph2cart(90 * x, 20 * y, 2))


def test_knots_match(monkeypatch):
    from sconce import FilaAttr
    from sklearn.cluster import AgglomerativeClustering

    # The reference uses an argument that scikit-learn has since renamed.
    monkeypatch.setattr(
        FilaAttr, "AgglomerativeClustering", lambda affinity, **rest: AgglomerativeClustering(metric=affinity, **rest)
    )
    rng, centre = np.random.default_rng(0), pd.Series([0.1, 0.0])
    maps = [rng.normal(0, 0.8, (rng.integers(2, 25), 2)) for _ in range(150)]
    expected = [FilaAttr.DetectKnot(centre, 0.66, 1.33, points) for points in maps]
    assert [twin(FilaAttr.DetectKnot)(centre, 0.66, 1.33, points) for points in maps] == expected
    assert set(expected) == {"Knot", "Non-Knot"}


def test_unfinished_paths_are_reported():
    points, start = sample(CASES["plane"])
    with pytest.warns(UserWarning, match="max_iter"):
        twin(EucSCMS.SCMSLog)(start, points, max_iter=3)
