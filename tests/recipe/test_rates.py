"""The two false-discovery rates: their arithmetic, their strokes, and what each null lets pass."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree

import torchridge as tr
from torchridge._web.network.paths import Paths
from torchridge._web.rates.evidence import Ranking
from torchridge._web.rates.false_rate import false_rates, rounded_up
from torchridge._web.rates.strokes import carried_uphill, join_strokes


def length_at(web, column, rate=0.1):
    return web.filaments["LENGTH"][web.filaments[column] <= rate].sum()


def in_haloes(mock, seed=0):
    return tr.mocks.in_haloes(mock, 0.084, richest=200, index=1.1, seed=seed)


def plane_web(**options):
    mock = tr.mocks.in_haloes(tr.mocks.voronoi_box(1500, dim=2, cells=6, width=0.8, clusters=0.05), 0.06)
    return tr.find_filaments(mock.points, box=100, recipe="auto", **options)


@pytest.fixture(scope="module")
def web():
    return plane_web()


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_rates_fall_with_the_score_and_are_no_less_than_counting_gives(seed, catalogues):
    rng = np.random.default_rng(seed)
    score, length = rng.normal(1, 2, 50), rng.uniform(1, 9, 50)
    false_score, false_length = rng.normal(0, 1, 50 * catalogues), rng.uniform(1, 9, 50 * catalogues)
    rates = false_rates(score, length, false_score, false_length, catalogues)
    counted = [false_length[false_score >= cut].sum() / catalogues / length[score >= cut].sum() for cut in score]
    assert (np.diff(rates[np.argsort(score)]) <= 0).all() and (rates > 0).all()
    assert all(rate >= min(1, *np.array(counted)[score <= own]) for rate, own in zip(rates, score, strict=True))


def test_rates_hold_on_scores_of_known_truth_and_noise_alone_seldom_passes():
    rng, shares, alarms, ones = np.random.default_rng(0), [], 0, np.ones(400)
    for _ in range(300):
        score = rng.standard_normal(400)
        alarms += (false_rates(score, ones, rng.standard_normal(800), np.ones(800), 2) <= 0.1).any()
        score[:100] += 3
        kept = false_rates(score, ones, rng.standard_normal(800), np.ones(800), 2) <= 0.1
        shares.append(kept[100:].sum() / kept.sum())
    assert 0.04 < np.mean(shares) < 0.1 and alarms <= 6


@given(st.floats(1e-12, 1), st.integers(0, 10**5))
def test_a_rate_has_one_digit_is_never_lowered_and_is_no_finer_than_counting(rate, count):
    (shown,) = rounded_up(np.array([rate]), count)
    least = max(rate, 1 / (1 + count))
    assert shown == float(f"{shown:.1g}")
    assert least * (1 - 1e-8) <= shown <= min(2 * least, 1)


def test_ranks_are_uniform_at_every_level_of_the_noise():
    rng = np.random.default_rng(0)
    depth, other = rng.uniform(1, 3, (2, 20_000))
    ranks = Ranking(depth**2 * rng.standard_normal(20_000), depth)(other**2 * rng.standard_normal(20_000), other)
    for rows in (other < 1.5, other > 2.5):
        assert np.quantile(ranks[rows], [0.1, 0.5, 0.9]) == pytest.approx([0.1, 0.5, 0.9], abs=0.03)


def test_a_stroke_runs_through_junctions_but_takes_no_weak_branch():
    line_and_branches = Paths(np.array([0, 1, 1, 2, 2, 3, 1, 4, 3, 5]), np.full(5, 2))
    strokes = join_strokes(line_and_branches, np.array([4.0, 0.8, 4, -1, 0.5]), np.array([10.0, 2, 10, 5, 10]))
    assert len(set(strokes.label[:3])) == 1
    assert len(set(strokes.label)) == 3
    assert strokes.score[strokes.label[0]] == pytest.approx(8.8 / np.sqrt(22))


def test_a_rate_is_carried_uphill_and_not_across_a_valley():
    paths = Paths(np.array([0, 1, 1, 2, 2, 3, 1, 4, 5]), np.array([2, 2, 2, 3]))
    rates = carried_uphill(paths, np.array([0.0, 1, 2, 3, 0, 5]), np.array([0.01, 1, 0.5, 0.7]))
    assert rates.tolist() == [0.01, 0.01, 0.01, 0.7]


def test_the_local_rate_is_the_stricter_and_the_summary_and_picture_give_both(web):
    filaments = web.filaments
    assert (filaments["LOCAL_FALSE_RATE"] >= filaments["FALSE_RATE"]).all()
    assert 200 < length_at(web, "LOCAL_FALSE_RATE") < length_at(web, "FALSE_RATE")
    for column in ("FALSE_RATE", "LOCAL_FALSE_RATE"):
        assert f"{length_at(web, column):,.5g}" in web.summary()
    labels = [text.get_text() for text in web.plot().legends[0].get_texts()]
    assert {"filaments, by both rates", "filaments, by the random null only"} <= set(labels)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.03, 0.3])
@pytest.mark.parametrize(("null", "column"), [("random", "FALSE_RATE"), ("local", "LOCAL_FALSE_RATE")])
def test_cutting_the_table_gives_what_a_run_at_that_rate_does(web, null, column, rate):
    run = plane_web(false_rate=rate, null=null).filaments
    assert (run["SIGNIFICANT"] == (run[column] <= rate)).all()
    assert length_at(web, column, rate) > 50
    assert run["LENGTH"][run["SIGNIFICANT"]].sum() == pytest.approx(length_at(web, column, rate), rel=0.005)


def test_the_local_null_needs_a_rate():
    with pytest.raises(tr.InputError, match="--recipe auto or --false-rate"):
        tr.find_filaments(tr.mocks.walls(100).points, null="local")


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["flat", "curved", "clouds"])
def test_walls_and_clouds_pass_only_the_random_null_and_the_summary_says_so(shape):
    mock = tr.mocks.clouds() if shape == "clouds" else tr.mocks.walls(bend=5 * (shape == "curved"))
    web = tr.find_filaments(in_haloes(mock).points, box=60, recipe="auto")
    assert length_at(web, "FALSE_RATE") > 500
    assert length_at(web, "LOCAL_FALSE_RATE") == 0
    assert "nothing stands out from its surroundings" in web.summary()


@pytest.mark.slow
def test_an_empty_web_says_why_and_what_to_try():
    local = tr.find_filaments(in_haloes(tr.mocks.walls()).points, box=60, recipe="auto", null="local")
    assert "within their own wall or cloud; try --null random" in local.summary()
    few = tr.find_filaments(np.random.default_rng(0).random((200, 2)), recipe="auto")
    assert "too small to tell; try a larger one" in few.summary()


@pytest.mark.slow
def test_filaments_inside_walls_are_found_within_the_local_rate():
    found, false = [], []
    for seed in range(4):
        mock = in_haloes(tr.mocks.walls(5000, filaments=8, seed=seed), seed)
        web = tr.find_filaments(mock.points, box=60, recipe="auto", null="local")
        curves, near = web.points("curves").numpy()[web.curves["SIGNIFICANT"]] % 60, 1.5 * web.bandwidth
        found.append(np.mean(cKDTree(curves, boxsize=60).query(mock.truth)[0] < near))
        false.append(cKDTree(mock.truth, boxsize=60).query(curves)[0] > near)
    assert np.mean(found) > 0.5
    assert min(found) > 0.3
    assert np.concatenate(false).mean() < 0.1


@pytest.mark.slow
def test_tng100_stands_out_from_its_surroundings_and_its_voids_and_widths_are_flagged(shared):
    web = tr.find_filaments(shared / "data" / "tng100_z0.csv", box=75, recipe="auto")
    assert length_at(web, "LOCAL_FALSE_RATE") > 2500
    voids, filaments = web.voids, web.filaments
    assert (voids["UNDERDENSE"] == (voids["CONTRAST"] < 0)).all()
    assert 20 < voids["UNDERDENSE"].sum() < len(voids)
    assert f"{voids['UNDERDENSE'].sum()} voids" in repr(web)
    assert f"{(~voids['UNDERDENSE']).sum()} more basins are not underdense" in web.summary()
    assert filaments["WIDTH"].min() == pytest.approx(0.2 * web.bandwidth)
    assert not filaments["WIDTH_RESOLVED"][filaments["WIDTH"].argmin()]
    assert filaments["WIDTH_RESOLVED"][filaments["SIGNIFICANT"]].mean() > 0.8
