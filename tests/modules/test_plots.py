"""What the plots of modules draw."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from cohorts import noted
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import fabdask
from fabdask import InputError, plot


@pytest.fixture
def ax():
    return FigureCanvasAgg(Figure(figsize=(5.2, 4.2), layout="compressed")).figure.add_subplot()


def test_the_overview_shows_each_module_as_a_block(found, ax):
    plot.modules(found, ax=ax)
    blocks = ax.images[0].get_array().reshape(3, 20, 3, 20).mean(axis=(1, 3))
    assert blocks.diagonal().min() > 0.5 > 0.25 > np.abs(blocks[~np.eye(3, dtype=bool)]).max()
    for column, row in zip(ax.get_xticklabels(), ax.get_yticklabels(), strict=True):
        size, hubs = found.table.loc[int(column.get_text()[1:]), ["genes", "hubs"]]
        assert row.get_text() == f"{', '.join(hubs.split(', ')[:3])}   {column.get_text()} ({size})"


@pytest.mark.parametrize(("top", "name"), [(3, "{}"), (20, "$x^$ long {}"), (50, "{}")])
def test_hubs_are_joined_by_a_few_discoveries_and_no_label_hides_another(data, ax, top, name):
    data = data.rename(columns=name.format)
    result = noted(data)[0]
    found = fabdask.modules(result, data)
    plot.hubs(found, 0, top=top, ax=ax).figure.canvas.draw()
    names = {text.get_position(): text.get_text() for text in ax.texts}
    assert list(names.values()) == found.hubs(top).index[:top].tolist()
    links = [[names[tuple(end)] for end in line] for line in ax.collections[0].get_segments()]
    assert top - 1 <= len(links) <= 3 * top
    assert all(result.q_fab.loc[a, b] <= 0.05 for a, b in links)
    assert not any(a.overlaps(b) for a, b in combinations([text.get_window_extent() for text in ax.texts], 2))


def test_the_trait_map_gives_r_and_the_q_values_of_discoveries(ax):
    rows = [(0, "$a", 0.5, 1e-6, 3.1e-6), (1, "$a", -0.1, 0.3, 0.3), (1, "b", -0.3, 0.01, 0.0201)]
    plot.traits(pd.DataFrame(rows, columns=["module", "trait", "r", "p", "q"]), ax=ax).figure.canvas.draw()
    np.testing.assert_array_equal(ax.images[0].get_array().filled(np.nan), [[0.5, -0.1], [np.nan, -0.3]])
    assert [text.get_text() for text in ax.texts] == ["0.50\n(3.1e-6)", "-0.10", "-0.30\n(0.0201)"]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["$a", "b"]


def test_the_wrong_object_is_named(found, result, ax):
    for draw, given in ((plot.modules, result), (plot.hubs, result), (plot.traits, found)):
        with pytest.raises(InputError, match=r"Give what fabdask\.modules"):
            draw(given, ax=ax)
    with pytest.raises(InputError, match="from 0 to 2"):
        plot.hubs(found, 3, ax=ax)
