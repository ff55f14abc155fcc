"""What each format's own rules allow, and what a user of pandas would pass."""

import json

import pandas as pd
import pyarrow as pa
import pytest

import jndpp

BASKETS = [["tea", "jam"], ["egg"], ["jam", "egg"]]
LINES = [(order, item) for order, basket in enumerate(BASKETS, 1) for item in basket]
LONG = pd.DataFrame(LINES, columns=["order", "item"])
COUNTS = pd.DataFrame({item: [int(item in basket) for basket in BASKETS] for item in ("tea", "jam", "egg")})


@pytest.mark.parametrize("mark", ",;\t| :")
def test_a_separator_that_is_the_delimiter(read, mark):
    for table in (LONG, LONG.assign(price=2.5), LONG[["item", "order"]], COUNTS.rename_axis("order").reset_index()):
        for title in ("", "Sales\n"):
            assert read(title + table.to_csv(sep=mark, index=False), separator=mark) == BASKETS
    lines = LONG.to_csv(sep=mark, index=False)
    for options in ({"item": "item"}, {"layout": "long"}, {"delimiter": mark}, {"order": "order", "item": "item"}):
        assert read(lines, separator=mark, **options) == BASKETS
    returns = pd.concat([LONG.assign(n=1), LONG[:1].assign(order=9, n=-1)]).to_csv(sep=mark, index=False)
    assert read(returns, separator=mark, quantity="n") == BASKETS
    assert read("".join(mark.join(basket) + "\n" for basket in BASKETS), separator=mark) == BASKETS


def test_a_separator_that_is_the_delimiter_and_also_in_cells(read):
    assert read('order,item\n1,"tea,jam"\n2,egg\n3,"jam,egg"\n', separator=",") == BASKETS
    lines = 'order,item\n1,tea\n1,"salt, fine"\n2,egg\n'
    with pytest.raises(ValueError, match=r"separator=',' is the delimiter.*'salt, fine'.*delimiter=','"):
        read(lines, separator=",")
    assert read(lines, delimiter=",") == [["tea", "salt, fine"], ["egg"]]
    assert read(lines, separator=",", delimiter=",") == [["tea", "salt", "fine"], ["egg"]]


def test_a_separator_that_splits_nothing_keeps_the_orders(read):
    assert jndpp.read_baskets(LONG, separator=";") == read(LONG.to_csv(), separator=";") == BASKETS
    with pytest.raises(ValueError, match=r"skip_rows=|layout="):
        read("order::item\n1::tea\n", separator="::")


@pytest.mark.parametrize("word", ["Transactions", "transaction", "BASKETS", "Items purchased", "Item list", "orders"])
def test_a_heading_above_baskets(read, word):
    assert read(f'{word}\n"tea,jam"\negg\n"jam,egg"\n', separator=",") == BASKETS
    assert read(f'Ref,{word}\nA,"tea,jam"\nB,egg\nC,"jam,egg"\n', separator=",") == BASKETS
    for options in ({}, {"separator": ";"}, {"layout": "rows"}):
        assert read(f"{word}\ntea;jam\negg\njam;egg\n", **options) == BASKETS


def test_a_word_that_may_be_a_heading_or_an_item(read):
    for options in ({}, {"separator": ";"}):
        assert read("basket\ntea;basket\ntea\n", **options) == [["basket"], ["tea", "basket"], ["tea"]]
        assert read("egg\ntea;cart\njam;egg\n", **options) == [["egg"], ["tea", "cart"], ["jam", "egg"]]
        assert read("tea;jam\ncart\njam\n", **options) == [["tea", "jam"], ["cart"], ["jam"]]
        with pytest.raises(ValueError, match=r"line 1.*Einkauf.*skip_rows="):
            read(content := "Einkauf\ntea;jam\negg\njam;egg\n", **options)
        assert read(content, skip_rows=1, **options) == BASKETS


INDEXES = {
    "unnamed": pd.Index([3, 1, 2]),
    "named": pd.Index([3, 1, 7], name="customer"),
    "text": pd.Index(["x;y", "y", "z"], name="customer"),
    "named as a column": pd.Index([3, 1, 7], name="tea"),
    "dates": pd.date_range("2020", periods=3, name="day"),
    "range": pd.RangeIndex(5, 11, 2, name="customer"),
    "levels": pd.MultiIndex.from_arrays([[1, 1, 2], list("aba"), [4, 5, 9]], names=["customer", None, "day"]),
}


@pytest.mark.parametrize("name", INDEXES)
def test_a_pandas_index_holds_no_items(read, name):
    slots, cells = (
        pd.DataFrame([dict(enumerate(basket)) for basket in BASKETS]),
        pd.DataFrame({"goods": list(map(";".join, BASKETS))}),
    )
    for table, options in (
        (COUNTS, {}),
        (COUNTS, {"layout": "counts"}),
        (slots.rename(columns=str), {}),
        (slots.set_axis(["item 1", "item 2"], axis=1), {"layout": "rows"}),
        (pd.DataFrame({"goods": BASKETS}), {}),
        (cells, {"separator": ";"}),
    ):
        table = table.set_axis(INDEXES[name])
        assert (
            read(table.to_parquet(), "orders.parquet", **options)
            == read(table.to_parquet(index=True), "orders.parquet", **options)
            == BASKETS
        )
        assert jndpp.read_baskets(pa.Table.from_pandas(table), **options) == BASKETS


def test_a_pandas_index_may_hold_the_order_and_the_item(read):
    for table in (LONG.set_index("order"), LONG.assign(price=2).set_index(["order", "item"])):
        assert (
            read(table.to_parquet(), "orders.parquet") == read(table.to_json(orient="table"), "orders.json") == BASKETS
        )
    assert read(LONG.set_index("order").rename_axis("who").to_parquet(), "orders.parquet", order="who") == BASKETS
    assert read(COUNTS.set_axis(INDEXES["named"]).to_json(orient="table"), "orders.json") == BASKETS
    assert read(COUNTS.set_axis(INDEXES["range"]).to_parquet(), "orders.parquet", order="customer") == BASKETS
    assert read(LONG[["item"]].rename_axis("order").to_parquet(), "orders.parquet") == [[item] for _, item in LINES]


@pytest.mark.parametrize(
    "utilities",
    ["3.5:1.5 2", "-3:-1 -2", "1:-4 5", "1.0E3:5e2 5.0E+2", " 3 : 1 2 ", "3:1 2:7", ".5:.25 .25", "3,5:1,5 2"],
)
def test_spmf_utilities(read, utilities):
    for start, options in (("", {}), ("% shop\n", {}), ("", {"separator": " "})):
        assert read(f"{start}1 2:{utilities}\n2 3:{utilities}\n", **options) == [["1", "2"], ["2", "3"]]


ARFF = "@relation r % shop\n@attribute order numeric % {a}\n@attribute\t'item'\tstring\n@data % rows\n"


@pytest.mark.parametrize(
    ("row", "label"),
    [
        ("10,jam % it's {1}, too", "jam"),
        ("10,jam% second", "jam"),
        ("10\tjam", "jam"),
        ("10 jam", "jam"),
        ("10 , jam,", "jam"),
        ("10\twhole milk", "whole milk"),
        ("10,whole milk", "whole milk"),
        ("10,O'Brien % it's a name", "O'Brien"),
        ("10 '2% milk, 1 l' % quoted", "2% milk, 1 l"),
        ("10,'?'", "?"),
        (r"10,'a\tb\nc\\d\'e\%\"'", "a\tb\nc\\d'e%\""),
        (r'10,"cr\u00e8me \101 \ud83c\udf5e"', "crème A 🍞"),
        ("1e1,jam", "jam"),
        ("10.0,jam, {1.5E-2}", "jam"),
        ("+1.0E+1 jam {2}", "jam"),
        ("10,'a {2}'", "a {2}"),
        ("{0 10, 1 'a, b'} % sparse", "a, b"),
        ("{0\t10\t1\tjam},{1e3}", "jam"),
    ],
)
def test_arff_rows(read, row, label):
    assert read(f"{ARFF}10,tea\n  % between\n{row}\n2,egg\n", "a.arff") == [["tea", label], ["egg"]]


def test_arff_with_an_attribute_an_item(read):
    head = "@relation r\n@attribute 'a\\tb' {f\tt} % {x}\n@attribute c real\n@data\n"
    assert read(head + "t 1e0\nf\t2.5E-1 % c\n{0 t}, {1e-1}\n{}\n", "a.arff", order=[]) == [
        ["a\tb", "c"],
        ["c"],
        ["a\tb"],
        [],
    ]
    with pytest.raises(ValueError, match=r"line 5.*quote.*2% milk"):
        read(ARFF + "1,2% milk\n", "a.arff")


def test_arff_whose_sparse_rows_omit_a_negative_value(read):
    with pytest.raises(ValueError, match=r"line 6 .* holds '-1' under 'a', which is not a quantity"):
        read("@relation r\n@attribute a {-1,1}\n@attribute b {-1,1}\n@data\n{0 1}\n{1 1}\n", "a.arff")


@pytest.mark.parametrize(
    "record",
    [
        {"items": ["a", "b"], "tags": ["gift"]},
        {"items": ["a", "b"], "tags": ["gift", "rush"]},
        {"items": ["a", "b"], "payments": [{"amount": 2}]},
        {"order": 7, "items": ["a", "b"]},
        {"order": 7, "lines": [{"sku": "a"}, {"sku": "b"}]},
        {"items": [{"sku": "a"}, {"sku": "b"}]},
        ["a", "b"],
    ],
    ids=str,
)
def test_one_record_of_json_lines_reads_as_two_do(read, record):
    line = json.dumps(record) + "\n"
    assert read(line, "one.jsonl") == read(line * 2, "two.jsonl")[:1] == [["a", "b"]]


def test_one_json_object_that_is_no_record_or_an_unclear_one(read):
    for document in (LONG.to_dict("list"), {"data": LONG.to_dict("records")}, dict(enumerate(BASKETS)), {"x": BASKETS}):
        assert read(json.dumps(document), "all.jsonl") == BASKETS
    with pytest.raises(ValueError, match="item= one of"):
        read(line := '{"goods": ["a", "b"], "tags": ["x", "y"]}\n', "one.jsonl")
    assert read(line, "one.jsonl", item="goods") == [["a", "b"]]
    assert read('// May\n{"items": ["a"]}\n# June\n{"items": ["b"]}\n', "two.jsonl") == [["a"], ["b"]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("order,item\n1,tea\n# checked\n2,jam\n", "line 3 .* comment"),
        ("order,item\n" + "1,tea\n" * 1200 + "//a, b, c\n", "line 1202 .* comment"),
        ("order,item\n#1001,tea\n#1002\n", "line 3 .* has 1 values"),
        ("tea,jam,egg\n1,0,1\n% checked\n0,1,0\n", "line 3 .* comment"),
        ("tea;jam;egg\n1;0;1\n# a, b\n0;1;0\n", "line 3 .* comment"),
        ("1 2:3:1 2\n2 x:3:1 2\n3:1:1\n", "line 2 .* SPMF"),
        ("1 2 #SUP: 3\n2 #SUP: 4\n", "patterns"),
        ("1[2] 3[1] -1 -2 SUtility:3\n", "sequences"),
        (ARFF + "1,'tea\n", "line 5 .* open quote"),
        (ARFF + "2% milk,1\n", "line 5 .* % after a number"),
        ("@relation r\n@attribute bag relational\n@data\n", "line 2 .* relational"),
        ("@relation r\n@attribute a real\n", "no line of @data"),
    ],
    ids=lambda value: value[:25],
)
def test_a_refusal_names_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, "a.arff" if content.startswith("@") else "a.txt")


@pytest.mark.parametrize("content", ["tea,jam\negg\n{}\njam,egg\n", "order,item\n1,tea\n{},tea\n"])
def test_a_comment_that_fits_in_as_data_is_refused(read, content):
    with pytest.raises(ValueError, match=r"line 3 .* looks like a comment.*quotes"):
        read(content.format("# 10"))
    assert read(content.format('"# 10"')) in ([["tea", "jam"], ["egg"], ["# 10"], ["jam", "egg"]], [["tea"], ["tea"]])


def test_stray_text_among_counts(read):
    noted = COUNTS.assign(note=["ok", "late", None])
    for reading in (
        lambda **how: read(noted.to_csv(index=False), **how),
        lambda **how: jndpp.read_baskets(noted, **how),
    ):
        with pytest.raises(ValueError, match=r"holds 'ok' under 'note'.*order=\['note'\]"):
            reading()
        assert reading(order=["note"]) == BASKETS
    with pytest.raises(ValueError, match=r"under 'egg'.*missing='-'"):
        read(content := "tea,jam,egg\n1,1,-\n0,0,1\n0,1,1\n")
    assert read(content, missing="-") == BASKETS
