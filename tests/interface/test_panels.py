"""Pictures of pencil beams and of separate fields."""

import itertools

import numpy as np
import pytest
from matplotlib.text import Text
from truth import patch

import torchridge as tr


def beam(ra, count=700, seed=0):
    rng = np.random.default_rng(seed)
    redshift = rng.choice(rng.uniform(0.2, 1.0, 30), count) + rng.normal(0, 0.001, count)
    return np.column_stack([(ra + rng.uniform(-0.5, 0.5, count)) % 360, rng.uniform(1.7, 2.7, count), redshift])


def shown(axes):
    """The galaxies within its frame, as shares of the frame's sides."""
    places = axes.transLimits.transform(np.asarray(axes.collections[0].get_offsets()).reshape(-1, 2))
    return places[((places >= 0) & (places <= 1)).all(1)]


def assert_no_labels_overlap(figure):
    figure.draw_without_rendering()
    texts = [text for text in figure.findobj(Text) if text.get_visible() and text.get_text().endswith("°")]
    texts += [text for text in figure.findobj(Text) if text.get_visible() and text.get_text().startswith("z =")]
    pairs = itertools.combinations([text.get_window_extent() for text in texts], 2)
    assert not any(one.overlaps(other) and one.bounds != other.bounds for one, other in pairs)


@pytest.mark.parametrize("centres", [[150], [0], [0, 150]])
def test_a_pencil_beam_is_drawn_as_strips_that_a_stray_does_not_scale(centres):
    rows = np.concatenate([beam(ra) for ra in centres])
    rows[0, 2] = 5.0
    web = tr.find_filaments(dict(zip(("ra", "dec", "z"), rows.T, strict=True)), geometry="flat", bandwidth="8Mpc")
    figure = web.plot(slab=(0, 5))
    assert len(figure.axes) >= 4 * len(centres)
    assert max(axes.get_xlim()[1] for axes in figure.axes) < 3600
    assert sum(len(shown(axes)) for axes in figure.axes) == pytest.approx(len(rows) - 1, abs=2 * len(centres))
    assert_no_labels_overlap(figure)


def test_separate_fields_each_fill_a_panel_even_across_zero():
    fields = [((358, 2), (-32, -28)), ((148, 151), (1, 4)), ((212, 218), (51, 55))]
    web = tr.find_filaments(np.concatenate([patch(400, *field) for field in fields]), geometry="sphere")
    figure = web.plot(title="$x")
    assert [len(shown(axes)) for axes in figure.axes] == [400] * 3
    assert all((np.ptp(shown(axes), axis=0) > 0.85).all() for axes in figure.axes)
    assert figure.get_suptitle() == "$x"
    assert_no_labels_overlap(figure)
