"""Files as the programs that people use write them, and the doubts that some leave."""

import bz2
import gzip
import io
import json
import lzma
import re
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jndpp
from jndpp.data.formats.file import MAX_LINE

BASKETS = [["tea", "jam"], ["egg"], ["egg", "whole milk", "tea"], ["jam", "crème"]]


def long(baskets):
    return pd.DataFrame(
        [(f"A{n}", item) for n, basket in enumerate(baskets) for item in basket], columns=["order", "item"]
    )


def padded(baskets):
    return pd.DataFrame([dict(enumerate(basket)) for basket in baskets])


def labels_of(baskets):
    return sorted({item for basket in baskets for item in basket})


def zipped(content, *names):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def from_r(baskets, separator=",", corner='"",'):
    width = max(2, *map(len, baskets))
    lines = [corner + separator.join(f'"V{n + 1}"' for n in range(width))]
    for number, basket in enumerate(baskets, 1):
        lines.append(
            separator.join([f'"{number}"', *(f'"{item}"' for item in basket), *["NA"] * (width - len(basket))])
        )
    return "\n".join(lines) + "\n"


def spmf(baskets):
    labels = labels_of(baskets)
    names = "".join(f"@ITEM={number}={label}\n" for number, label in enumerate(labels))
    rows = "".join(" ".join(str(labels.index(item)) for item in basket) + "\n% a comment\n" for basket in baskets)
    return f"@CONVERTED_FROM_TEXT\n{names}{rows}"


def arff(baskets, kind, present, absent=None):
    labels = labels_of(baskets)
    head = "% Shop\n@RELATION shop\n\n" + "".join(f"@attribute '{label}' {kind}\n" for label in labels) + "@data\n"
    if absent is None:
        return head + "".join(
            "{" + ", ".join(f"{labels.index(x)} {present}" for x in sorted(each)) + "}\n" for each in baskets
        )
    return head + "".join(",".join(present if x in each else absent for x in labels) + "\n" for each in baskets)


def in_cells(baskets, write):
    return pd.DataFrame(
        {"Transaction": range(len(baskets)), "Bought": list(map(write, baskets)), "Total": 2.5}
    ).to_csv()


WRITERS = {
    "Python lists": lambda baskets: in_cells(baskets, repr),
    "JSON lists": lambda baskets: in_cells(baskets, json.dumps),
    "NumPy arrays": lambda baskets: in_cells(baskets, lambda basket: str(np.array(basket))),
    "a list a line": lambda baskets: "".join(f"{basket}\n" for basket in baskets),
    "arules": lambda baskets: (
        '"","items"\n' + "".join(f'"{n}","{{{",".join(each)}}}"\n' for n, each in enumerate(baskets))
    ),
    "pandas": lambda baskets: padded(baskets).to_csv(),
    "pandas, no index": lambda baskets: padded(baskets).to_csv(index=False),
    "pandas, trailing commas": lambda baskets: padded(baskets).to_csv().replace("\n", ",\n"),
    "pandas, long": lambda baskets: long(baskets).to_csv(),
    "pandas, crosstab": lambda baskets: pd.crosstab(
        long(baskets)["order"], long(baskets)["item"], margins=True
    ).to_csv(),
    "write.csv": from_r,
    "write.table": lambda baskets: from_r(baskets, " ", ""),
    "SPMF": spmf,
    "ARFF": lambda baskets: arff(baskets, "{ t}", "t", "?"),
    "ARFF of numbers": lambda baskets: arff(baskets, "numeric", "2", "0"),
    "sparse ARFF": lambda baskets: arff(baskets, "{0,1}", "1"),
    "JSON": lambda baskets: json.dumps(baskets, indent=1),
    "JSON by order": lambda baskets: json.dumps(
        {"orders": [{"id": 7, "lines": [{"sku": x} for x in each]} for each in baskets]}
    ),
    "JSON by key": lambda baskets: json.dumps({f"A{n}": basket for n, basket in enumerate(baskets)}),
    "JSON columns": lambda baskets: long(baskets).to_json(),
    "JSON split": lambda baskets: long(baskets).to_json(orient="split"),
    "JSON index": lambda baskets: long(baskets).to_json(orient="index"),
    "JSON Lines": lambda baskets: long(baskets).to_json(orient="records", lines=True),
    "JSON Lines of lists": lambda baskets: pl.DataFrame({"bought": baskets}).write_ndjson(),
    "Parquet": lambda baskets: long(baskets).to_parquet(),
    "Parquet of lists": lambda baskets: pd.DataFrame(
        {"bought": baskets}, index=np.arange(len(baskets)) ** 2
    ).to_parquet(),
}
PACKERS = {
    "": bytes,
    ".gz": lambda content: gzip.compress(content, mtime=0),
    ".bz2": bz2.compress,
    ".XZ": lzma.compress,
}
SUFFIXES = {
    "ARFF": ".arff",
    "JSON Lines": ".jsonl",
    "JSON lists": ".csv",
    "JSON": ".json",
    "Parquet": ".parquet",
    "": ".txt",
}
ENDINGS = [*PACKERS, ".zip"]


def written(writer, baskets, ending=""):
    """Return a file's bytes and its name."""
    content, name = WRITERS[writer](baskets), "orders" + next(SUFFIXES[word] for word in SUFFIXES if word in writer)
    content = content.encode() if isinstance(content, str) else content
    if ending == ".zip":
        return zipped(content, f"data/{name}", "README.txt", "__MACOSX/._orders.csv"), "orders.zip"
    return PACKERS[ending](content), name + ending


@pytest.fixture(scope="module")
def read(read):
    return lambda *file, **options: list(map(set, read(*file, **options)))


@pytest.mark.parametrize("writer", WRITERS)
def test_every_format_in_every_container(read, writer):
    for packer in ENDINGS:
        assert read(*written(writer, BASKETS, packer)) == list(map(set, BASKETS))


random_baskets = st.lists(
    st.lists(
        st.sampled_from(["tea", "007", "whole milk", "茶", "a-b", "x;y", "7up", "Q"]),
        min_size=1,
        max_size=3,
        unique=True,
    ),
    max_size=5,
).map(lambda baskets: BASKETS + baskets)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(random_baskets, st.sampled_from(list(WRITERS)), st.sampled_from(ENDINGS))
def test_random_baskets_come_back(read, baskets, writer, packer):
    assert read(*written(writer, baskets, packer)) == list(map(set, baskets))


@settings(max_examples=600, derandomize=True, deadline=None)
@given(
    st.sampled_from(list(WRITERS)),
    st.sampled_from([""] * 4 + ENDINGS),
    st.floats(0, 1),
    st.binary(max_size=3),
    st.booleans(),
)
def test_a_cut_or_garbled_file_gives_baskets_or_a_clear_error(read, writer, packer, share, noise, cut):
    content, name = written(writer, BASKETS, packer)
    position = int(share * len(content))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            assert all(
                isinstance(each, set)
                for each in read(content[:position] + noise + content[position + 1 :] * (not cut), name)
            )
        except (ValueError, TypeError) as error:
            assert "orders" in str(error) and type(error) in (ValueError, TypeError)


ROWS = "tea,jam\negg\negg,whole milk,tea\njam,crème\n"
COUNTS = "order,tea,jam,egg,whole milk,crème,{}\nA,1,1,0,0,0,{}\nB,0,0,1,0,0,{}\nC,1,0,1,1,0,{}\nD,0,1,0,0,1,{}\n"
RETURNS = long(BASKETS).assign(Quantity="1,200.0").to_csv(index=False) + "C9,tea,(6)\nA1,jam,-1\nA1,tea,0\n"
# A file, the arguments it is read with, what the complaint says, and the arguments that it advises.
DOUBTFUL = {
    "ids": ("".join(f"T{n}00,{row}\n" for n, row in enumerate(ROWS.splitlines())), {}, "order=0", {"order": 0}),
    "cells": (in_cells(BASKETS, "; ".join), {"order": 1, "item": 2}, "separator=';'", {"separator": ";"}),
    "unnamed cells": (in_cells(BASKETS, ", ".join), {}, "separator=','", {"item": "Bought", "separator": ","}),
    "one column": (
        "items\n" + ROWS.replace(",", "|"),
        {"layout": "rows", "delimiter": ","},
        r"separator='\|'",
        {"separator": "|"},
    ),
    "a price": (COUNTS.format("Total", 2.5, 1, 3, 2), {}, r"order=\['order', 'Total'\]", {"order": ["order", "Total"]}),
    "a sum": (COUNTS.format("k", 2, 1, 3, 2), {}, "'k'.*looks like a total", {"order": ["order", "k"]}),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_doubt_names_its_cause_and_the_advice_settles_it(read, name):
    content, options, message, advice = DOUBTFUL[name]
    with pytest.raises(ValueError, match=message):
        read(content, **options)
    assert read(content, **options | advice) == list(map(set, BASKETS))


def test_na_is_padding_or_a_label(read):
    assert read("tea,jam,NA\negg,NA,NA\njam,tea,egg\n") == [{"tea", "jam"}, {"egg"}, {"jam", "tea", "egg"}]
    with pytest.raises(ValueError, match=r"line 1 .* holds NA.*missing='NA'"):
        read(content := "tea,NA\njam,tea\n", layout="rows")
    assert read(content, layout="rows", missing="NA")[0] == {"tea"} and read(content, layout="rows", missing=())[0] == {
        "tea",
        "NA",
    }


def test_what_needs_no_advice(read):
    assert read(COUNTS.format("Total", 2, 1, 3, 2)) == list(map(set, BASKETS))
    assert read("1,1,0\n0,0,1\n", layout="counts") == [{"0", "1"}, {"2"}]
    assert read(padded([[5, 7, 11], [7], [11, 5]]).to_csv()) == [{"5", "7", "11"}, {"7"}, {"11", "5"}]
    assert read("0,1,2\n3,4,5\n", layout="rows") == [set("012"), set("345")]
    labels = ["salt, fine", "sugar, fine", "{AB-1}", "[Sale]"]
    assert read(long([labels, labels[:2]]).to_csv()) == [set(labels), set(labels[:2])]
    assert read(long([[label] for label in labels[2:]]).to_csv()) == [{label} for label in labels[2:]]
    assert read(RETURNS) == list(map(set, BASKETS))


def test_an_order_of_two_columns_and_returns_in_files_and_tables(read):
    table = pd.DataFrame(
        {
            "who": [7, 7, 8, 7, 9],
            "day": list("aaaba"),
            "what": ["tea", "jam", "egg", "ham", "tea"],
            "n": [1, 2, 1, 1, -1],
        }
    )
    options, expected = {"order": ["who", "day"], "item": "what", "quantity": "n"}, [["tea", "jam"], ["egg"], ["ham"]]
    assert jndpp.read_baskets(table, **options) == expected and read(table.to_csv(), **options) == list(
        map(set, expected)
    )


@pytest.mark.parametrize("extra", [[["x"], ["y"], ["x", "z"]], [{"amount": 1}] * 3])
def test_an_unrelated_list_or_struct_column_is_ignored(extra):
    table = pl.DataFrame({"order_id": [1, 1, 2], "item": ["a", "b", "a"], "extra": extra})
    for options in ({}, {"layout": "long", "order": "order_id"}, {"item": "item"}):
        assert jndpp.read_baskets(table, **options) == [["a", "b"], ["a"]]


@pytest.mark.parametrize(
    ("content", "suffix", "message"),
    [
        (long(BASKETS).to_html(), ".html", "laid out"),
        (long(BASKETS).to_xml(parser="etree"), ".xml", "laid out"),
        (long(BASKETS).to_json(orient="records", lines=True), ".txt", "laid out"),
        ("- [tea, jam]\n- [egg]\n", ".yaml", "line 1"),
        ("INSERT INTO t VALUES (1, 'tea');\n", ".sql", "delimiter="),
        ("| order | item |\n|---|---|\n| 1 | tea |\n", ".md", "line 2"),
        ("1 3:1 5:1\n0 2:1\n", ".svm", "line 1"),
        ("1 2 -1 3 -1 -2\n2 -1 -2\n", ".txt", "sequences"),
        ('[["tea"], ["jam"', ".json", "not valid JSON"),
        (in_cells(BASKETS, repr).replace("['egg']", "['egg"), ".csv", "line 3 .* the cell .* is not a list"),
        ("[" * 100_000, ".json", "nested too deeply"),
        (zipped(ROWS, "a.csv", "more.csv"), ".zip", "holds 2 files"),
        (zipped(ROWS, "[Content_Types].xml"), ".xlsx", "Excel"),
        (gzip.compress(ROWS.encode(), mtime=0), ".csv", "needs its suffix"),
        (gzip.compress(ROWS.encode(), mtime=0)[:-9], ".csv.gz", "cut short"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_is_no_file_of_baskets_is_refused(read, content, suffix, message):
    with pytest.raises(ValueError, match=message):
        read(content, f"orders{suffix}")


def test_limits_hold_for_what_is_unpacked(read):
    with pytest.raises(ValueError, match="longer than the limit"):
        read(zipped("a," * MAX_LINE, "orders.csv"), "orders.zip")


def test_a_missing_extra_is_named(read, monkeypatch):
    file = written("Parquet", BASKETS)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=re.escape("jndpp[parquet]")):
        read(*file)


def test_the_bare_values_of_a_table_in_json(tmp_path):
    path, baskets = tmp_path / "values.json", [["tea", "jam"], ["egg"], ["jam"]]
    pd.DataFrame({"basket": baskets}).to_json(path, orient="values")
    assert jndpp.read_baskets(path) == baskets
    pd.DataFrame({"order": [1, 1, 2, 3], "item": ["tea", "jam", "egg", "jam"]}).to_json(path, orient="values")
    with pytest.raises(ValueError, match="order=0, item=1"):
        jndpp.read_baskets(path)
    assert jndpp.read_baskets(path, order=0, item=1) == baskets
    assert jndpp.read_baskets(path, layout="rows")[0] == [1, "tea"]


@pytest.mark.parametrize("before", [{"Item(s)": [2, 1, 3]}, {"Customer": list("xyx"), "Date": ["1/2", "1/2", "3/4"]}])
def test_columns_before_numbered_items_hold_none(tmp_path, before):
    table = pd.DataFrame(before | {"Item 1": list("aca"), "Item 2": ["b", None, "c"], "Item 3": [None, None, "d"]})
    table.to_csv(tmp_path / "slots.csv", index=False)
    for source in (table, tmp_path / "slots.csv"):
        assert jndpp.read_baskets(source) == [["a", "b"], ["c"], ["a", "c", "d"]]


def test_an_id_at_the_start_of_each_json_list(tmp_path):
    (path := tmp_path / "ids.jsonl").write_text('[1,"a","b"]\n[2,"c"]\n[3,"a","c"]\n[4,"b"]\n')
    with pytest.raises(ValueError, match="order=0"):
        jndpp.read_baskets(path)
    assert jndpp.read_baskets(path, order=0) == [["a", "b"], ["c"], ["a", "c"], ["b"]]


@pytest.mark.parametrize("name", ["item", "main"])
def test_a_column_of_items_before_the_numbered_ones_stays(name):
    table = pd.DataFrame({name: ["a", "c"], "item.1": ["b", "a"], "item.2": ["c", None]})
    assert jndpp.read_baskets(table, layout="rows") == [["a", "b", "c"], ["c", "a"]]
