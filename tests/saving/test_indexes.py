"""The labels of rows and columns survive a file, whatever their type."""

import numpy as np
import pandas as pd
import pytest
from support.labels import DAYS, INDEXES, LABELS
from support.stored import again

import singular_kalman as sk
from singular_kalman import parts
from singular_kalman._model.description import facts_of


def inputs_of(model):
    (labels,) = facts_of(model).inputs
    return labels


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_an_index(tmp_path, index):
    model = parts.regression(pd.Series([1.0, 2.0, 3.0, 4.0], index)) + parts.noise(1.0)
    loaded = again(model, tmp_path)
    found = inputs_of(loaded).index
    assert (list(found), found.names) == (list(index), index.names)
    assert getattr(found, "freq", None) == getattr(index, "freq", None)

    y = pd.Series([3.0], index[2:3])
    assert sk.filter(loaded, y).mean == pytest.approx(sk.filter(model, y).mean)


@pytest.mark.parametrize("label", LABELS, ids=ascii)
def test_the_label_of_a_column(tmp_path, label):
    columns = pd.Index([label, "other"], dtype=object, tupleize_cols=False)
    model = parts.regression(pd.DataFrame(np.ones((4, 2)), DAYS, columns))
    assert inputs_of(again(model, tmp_path)).columns == (label, "other")


def test_a_label_that_cannot_be_stored_is_named(tmp_path):
    model = parts.regression(pd.DataFrame({frozenset("a"): np.ones(4)}))
    with pytest.raises(TypeError, match=r"frozenset.*Rename it"):
        sk.save(tmp_path / "model.npz", model)


def test_a_polars_table_keeps_its_names(tmp_path):
    import polars as pl

    table = pl.DataFrame({"price": [1.0, 2.0], "rain": [0, 1]})
    loaded = again(parts.regression(table, coefficients=[1, 10]) + parts.level(0), tmp_path)
    found = sk.forecast(loaded, [1.0, 12.0], 1, inputs=pl.DataFrame({"rain": [2], "price": [3]}))
    assert found.observations.mean.item() == pytest.approx(23)
