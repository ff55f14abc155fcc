import numpy as np
import pandas as pd
import polars as pl
import pytest

import jndpp


def test_labels_stay_as_given():
    labels = ["007", "7", 7, "NA", "", " tea ", "茶", 10**30, -1]
    catalog = jndpp.Catalog.from_baskets([labels])
    assert len(catalog) == len(labels) and 7 in catalog and "07" not in catalog
    assert catalog.decode(catalog.encode(labels)) == labels
    assert [catalog[number] for number in range(len(catalog))] == list(catalog)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_tables(frame):
    orders, items = [20, 10, 20, 10, 30, 20], [10**15 + 1, 5, 5, 5, 8, 10**15 + 1]
    table, backwards = frame({"o": orders, "i": items}), frame({"o": orders[::-1], "i": items[::-1]})
    catalog = jndpp.Catalog.from_baskets(table)
    assert catalog == jndpp.Catalog.from_baskets((backwards["o"], backwards["i"])) == jndpp.Catalog([5, 8, 10**15 + 1])
    assert catalog.decode(catalog.encode(table)) == [[5], [10**15 + 1, 5], [8]]
    assert catalog.encode(table["i"]).tolist() == [2, 0, 1]
    assert jndpp.Catalog.from_baskets(table, min_count=2).labels == (5,)


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([1, None, 2]),
        pd.Series([1, None, 2], dtype="Int64"),
        pd.Series(["1", None, "2"], dtype="string"),
        pd.Series(["1", None, "2"], dtype="category"),
        pl.Series([1, None, 2]),
    ],
)
def test_missing_values(column):
    table = (pd.Series([0, 0, 1]), column)
    with pytest.raises(ValueError, match=r'missing value .* in row 1.*errors="drop"'):
        jndpp.Catalog.from_baskets(table)
    with pytest.warns(UserWarning, match="dropped 1 missing"):
        assert [str(label) for label in jndpp.Catalog.from_baskets(table, errors="drop")] == ["1", "2"]
    with pytest.raises(ValueError, match="missing order in row 1"):
        jndpp.Catalog.from_baskets(table[::-1])


def test_unknown_labels():
    catalog = jndpp.Catalog(["a", "b"])
    with pytest.raises(ValueError, match="unknown label 'z'"):
        catalog.encode([["a"], ["z", "b"]])
    with pytest.warns(UserWarning, match="1 missing values and 2 entries with unknown labels"):
        assert catalog.encode([["a", None, "z"], ["z", "b"]], errors="drop").tolist() == [[0], [1]]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jndpp.Catalog(["a", "a"]), ValueError, "'a' twice"),
        (lambda: jndpp.Catalog("ab"), TypeError, "labels must be a list"),
        (lambda: jndpp.Catalog([1.5]), TypeError, "string or an integer"),
        (lambda: jndpp.Catalog([np.nan]), ValueError, "missing value"),
        (lambda: jndpp.Catalog(["a"]).decode([1]), ValueError, "out of range"),
        (lambda: jndpp.Catalog(["a"])[-1], IndexError, "out of range"),
        (lambda: jndpp.Catalog(["a"]).encode("a"), TypeError, "got str"),
        (lambda: jndpp.Catalog(["a"]).encode(["a"], errors="ignore"), ValueError, "errors must be one of"),
        (lambda: jndpp.Catalog.from_baskets(["ab", "c"]), TypeError, "entry 0 is 'ab'"),
        (lambda: jndpp.Catalog.from_baskets(pd.DataFrame({"a": [1]})), ValueError, "two columns"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
