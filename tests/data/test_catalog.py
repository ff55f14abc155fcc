import enum
import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jndpp


def test_labels_stay_as_given():
    labels = ["007", "7", 7, "NA", " tea ", "茶", 10**30, -1]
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


@pytest.mark.parametrize("twin", ["crème ", "Crème", "cre\u0300me", "crème\u00a0"])
def test_labels_that_look_alike_stay_distinct_with_a_warning(twin):
    with pytest.warns(UserWarning, match="crème.*differ only"):
        assert len(jndpp.Catalog.from_baskets([["crème", "tea"], [twin]])) == 3


def test_a_blank_label_is_missing_but_a_saved_one_stays(tmp_path):
    with pytest.raises(ValueError, match="missing value"):
        jndpp.Catalog.from_baskets([["tea", " "]])
    with np.load(Path(__file__).parents[1] / "fixtures" / "fit-v1.npz") as file:
        metadata = json.loads(file["jndpp"].tobytes()) | {"labels": ["", "a", "A", " ", 1]}
        np.savez(tmp_path / "fit.npz", **{**file, "jndpp": np.frombuffer(json.dumps(metadata).encode(), np.uint8)})
    assert jndpp.load(tmp_path / "fit.npz").catalog.labels == ("", "a", "A", " ", 1)


@pytest.mark.parametrize("kind", [enum.Enum, enum.StrEnum, functools.partial(enum.Enum, type=str)])
def test_enum_labels_stand_for_their_values(kind):
    Item = kind("Item", {"TEA": "tea", "JAM": "jam"})
    catalog = jndpp.Catalog.from_baskets([[Item.TEA, "tea", Item.JAM]])
    assert catalog.labels == ("jam", "tea") and Item.TEA in catalog and catalog.encode([Item.TEA]).tolist() == [1]


def test_forms_that_could_be_misread():
    catalog, kernel = jndpp.Catalog([5, 6, 7]), jndpp.from_features(np.eye(4))
    masked = np.ma.array([[5, 6, 99], [7, 0, 0]], mask=[[0, 0, 1], [0, 1, 1]])
    assert catalog.encode(masked).tolist() == [[0, 1], [2, -1]]
    assert jndpp.unpad(masked) == [[5, 6], [7]]
    counts = [[2, 0, 0, 1], [0, 3, 1, 0]]
    for matrix in (counts, np.array(counts), np.array(counts, float)):
        with pytest.raises(ValueError, match=r"basket-by-item.*dtype bool"):
            jndpp.Catalog.from_baskets(matrix)
    with pytest.raises(ValueError, match="matrix of counts"):
        jndpp.log_prob(kernel, counts)
    with pytest.raises(TypeError, match=r"is a table.*to_numpy"):
        jndpp.log_prob(kernel, pd.DataFrame([[2, 3]]))
    with pytest.raises(ValueError, match="different indexes"):
        catalog.encode((pd.Series([1, 2]), pd.Series([5, 6], index=[1, 0])))
