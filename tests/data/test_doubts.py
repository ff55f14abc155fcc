"""What could be misread is read right, or refused with the argument that settles it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jndpp

BASKETS = [["tea", "jam"], ["egg"], ["tea", "ham", "egg"]]
ROWS = "".join(",".join(basket) + "\n" for basket in BASKETS)
LINES = "".join(f"{order},{item}\n" for order, basket in enumerate(BASKETS, 1) for item in basket)
FLAGS = ["1,1,0,0", "0,0,0,1", "1,0,1,1"]


def counts(name, *values):
    return f"order,tea,jam,ham,egg,{name}\n" + "".join(f"{n},{FLAGS[n]},{value}\n" for n, value in enumerate(values))


def after(*firsts):
    return "".join(f"{first},{row}\n" for first, row in zip(firsts, ROWS.splitlines(), strict=True))


DOUBTS = {
    "ids": (after("T1", "T2", "T3"), "first column.*'T1'.*order=0", {"order": 0}),
    "customers": (after("ann", "bob", "ann"), "first column.*order=0", {"order": 0}),
    "dates": (after("2024-01-01", "2024-01-01", "2024-01-02"), "first column.*order=0", {"order": 0}),
    "title": ("Sales March\n" + ROWS, "line 1 .*skip_rows=", {"skip_rows": 1}),
    "padded title": ("Sales,March,\n,,\n" + ROWS, "line 1 .*skip_rows=", {"skip_rows": 1}),
    "fence": ("```\n" + ROWS, "line 1 .*skip_rows=", {"skip_rows": 1}),
    "foreign header": ("Beleg,Ware\n" + LINES, "order= and item=", {"order": "Beleg", "item": "Ware"}),
    "ids from 0": ("u,item\n0,0\n0,2\n1,1\n2,0\n", "order= and item=", None),
    "no header": (LINES, "order= and item=", {"order": 0, "item": 1}),
    "default header": ("V1,V2\n" + LINES, "order= and item=", {"order": 0, "item": 1}),
    "baskets in cells": ('order,item\n1,"tea,jam"\n2,egg\n3,"tea,ham,egg"\n', "separator=','", {"separator": ","}),
    "one in a cell": ("order,item\n1,tea\n1,jam\n2,egg\n3,tea|ham\n3,egg\n4,ham\n", "separator='|'", None),
    "words in cells": ("order,items\n1,tea jam\n2,egg\n3,tea ham egg\n", "separator=' '", {"separator": " "}),
    "total": (counts("Total", 2.5, 4.2, 1.6), r"order=\['order', 'Total'\]", {"order": ["order", "Total"]}),
    "price": (counts("price", 0, 4, 2), "'price'.*order=", {"order": ["order", "price"]}),
    "discount": (counts("Rabatt", 0, 0.5, 0), "'Rabatt'.*order=", {"order": ["order", "Rabatt"]}),
    "customer": (counts("Kunde", 501, 502, 501), "'Kunde'.*order=", {"order": ["order", "Kunde"]}),
    "customer 0": (counts("customer_id", 0, 1, 2), "'customer_id'.*order=", {"order": ["order", "customer_id"]}),
    "prices in rows": ("tea,jam,2.50\negg,1.20\negg,tea,4.00\njam,1.30\n", "line 1 .*'2.50'.*layout=", None),
    "dates in rows": (ROWS + "jam,31/01/2024\n", "line 4 .*'31/01/2024'.*layout=", None),
    "comment": (ROWS + "#checked\n", "line 4 .*'#checked'.*layout=", None),
    "infinite": (counts("x", 0, "inf", 0), "line 3 .*'inf' under 'x'", {"order": ["order", "x"]}),
    "dated counts": (counts("day", *["1/2/24"] * 3), "line 2 .*'day'.*order=", {"order": ["order", "day"]}),
    "two delimiters": (ROWS.replace(",", ";") + "salt, fine\n", "delimiter=", None),
    "null among rows": (ROWS.replace("egg\n", "egg,NULL\n", 1), 'line 2.*errors="drop"', {"missing": "NULL"}),
    "stray quotes": ('order,item\n1,"tea\n1,jam\n2,egg"\n3,ham\n', "line 2 .* quote", None),
    "stray quotes aside": ('order,item,note\n1,tea,"a\n1,jam,b\n2,egg,c"\n3,ham,d\n', "line 2 .* quote", None),
    "open at the end": ('order,item\n1,tea\n2,"jam', "line 3 .* quote", None),
    "a word for a quantity": ("order,item,qty\n1,tea,2\n1,jam,some\n", "line 3 .*'some'.*quantity=", None),
    "no quantity": ("order,item,qty\n1,tea,2\n1,jam,\n", 'line 3 .*errors="drop".*quantity=""', None),
    "two quantities": ("order,item,qty ordered,qty shipped\n1,tea,2,0\n", "quantity= one of", None),
    "NA among numbers": ("order,item\n1,101\n1,NA\n2,102\n", "missing value.*line 3", None),
    "rounded orders": ("order,item\n7.31002E+12,tea\n7.31002E+12,jam\n", r"line 2 .*E\+12.*lost digits", None),
    "rounded items": ("order;item\n1;17\n1;4,00638E+12\n", r"line 3 .*E\+12.*lost digits", None),
    "long floats": ("order,item\n1,tea\n12345678901234568.0,jam\n", "line 3 .*lost digits", None),
}


@pytest.mark.parametrize("name", DOUBTS)
def test_a_doubt_is_an_error_and_its_advice_settles_it(read, name):
    content, message, advice = DOUBTS[name]
    with pytest.raises(ValueError, match=message) as error:
        read(content)
    assert "orders.csv" in str(error.value)
    assert advice is None or read(content, **advice) == BASKETS


def test_doubts_that_remain_when_something_is_named(read):
    with pytest.raises(ValueError, match=r"line 1 .*Beleg.*skip_rows="):
        read("Beleg,Ware\nA1,tea\nA2,egg\n", order=0, item=1)
    with pytest.raises(ValueError, match="order=0"):
        read(after("T1", "T2", "T3"), layout="rows")
    with pytest.raises(ValueError, match=r"line 1 .*skip_rows="):
        read("Sales\n" + ROWS, layout="rows")


def test_ids_that_are_also_item_numbers(read):
    with pytest.raises(ValueError, match="order=0"):
        read(content := "1 2 3\n2 1\n3 1 2\n4 3\n5 1 2 3\n")
    assert read(content, order=0)[:2] == [["2", "3"], ["1"]]


def test_a_first_line_or_column_that_is_data_after_all(read):
    assert read("fig\n" + ROWS, skip_rows=0) == [["fig"], *BASKETS]
    assert read("a,b\na,c,b\na\n", order=[], layout="rows") == [["a", "b"], ["a", "c", "b"], ["a"]]


@pytest.fixture(params=["csv", "jsonl", "parquet", "pandas", "polars"])
def read_columns(request, read):
    """Read the same columns from each kind of source, with the labels as strings."""

    def read_columns(columns, **options):
        frame = pd.DataFrame(columns)
        match request.param:
            case "csv":
                baskets = read(frame.to_csv(index=False), **options)
            case "jsonl":
                baskets = read(frame.to_json(orient="records", lines=True), "orders.jsonl", **options)
            case "parquet":
                baskets = read(frame.to_parquet(), "orders.parquet", **options)
            case library:
                baskets = jndpp.read_baskets(frame if library == "pandas" else pl.from_pandas(frame), **options)
        return [list(map(str, basket)) for basket in baskets]

    return read_columns


def test_returns_and_zeros_are_no_purchases(read_columns):
    columns = {"Order": [3, 1, 1, 2, 1, 4], "SKU": list("zabcde"), "Qty": [-1, 2, 0, 0.5, -3, 0]}
    assert read_columns(columns) == [["a"], ["c"]]
    assert read_columns(columns, quantity="") == [["z"], ["a", "b", "d"], ["c"], ["e"]]


@pytest.mark.parametrize("mark", [None, " ", "NaN", "n/a", "NULL", "None", "NA", "\\N", "#N/A", "-"])
def test_a_mark_is_never_an_order(read_columns, mark):
    columns = {"order": ["1", "1", mark, "2", mark], "item": list("abcad")}
    with pytest.raises(ValueError, match=r'missing order.*errors="drop"'):
        read_columns(columns)
    with pytest.warns(UserWarning, match="dropped 2 missing"):
        assert read_columns(columns, errors="drop") == [["a", "b"], ["a"]]


@pytest.mark.parametrize("mark", [None, "NULL", "nan"])
def test_an_order_with_no_item_left_is_no_basket(read_columns, mark):
    columns = {"order": [1, 1, 2, 3], "item": ["tea", "jam", mark, "egg"]}
    with pytest.raises(ValueError, match="missing value"):
        read_columns(columns)
    with pytest.warns(UserWarning, match="dropped 1 missing"):
        assert read_columns(columns, errors="drop") == [["tea", "jam"], ["egg"]]
    assert mark is None or read_columns(columns, missing=())[1] == [mark]


def test_ids_that_went_through_floats(read_columns):
    assert read_columns({"order": [1.0, 1.0, 2.0], "item": [101.0, 102.0, 101.0]}) == [["101", "102"], ["101"]]
    assert read_columns({"order": ["1e+05", "100000", "2.0"], "item": ["7", "8.0", "7.0"]}) == [["7", "8"], ["7"]]
    assert read_columns({"order": ["1.0", "1.1", "1.10"], "item": ["1E5", "2.0", "2.5"]}) == [["1E5"], ["2.0"], ["2.5"]]
    with pytest.raises(ValueError, match="lost digits"):
        read_columns({"order": [1.23e18, 1.23e18], "item": ["a", "b"]})


def test_ids_that_float32_cannot_hold():
    with pytest.raises(ValueError, match=r"row 1 .*lost digits"):
        jndpp.read_baskets(pd.DataFrame({"order": np.float32([5, 20_000_001, 20_000_000]), "item": list("abc")}))


def test_the_lists_of_one_order_are_merged_and_an_empty_one_is_a_basket(read):
    table = pl.DataFrame({"order_id": [1, 2, 1, 3], "items": [["tea"], ["egg"], ["jam"], []]})
    assert jndpp.read_baskets(table) == read(table.write_ndjson(), "orders.jsonl") == [["tea", "jam"], ["egg"], []]


def test_a_last_row_of_totals_is_no_basket(read):
    assert read(f"order,item\n{LINES}Total,6\n") == BASKETS
    assert read("order,item,qty\n1,tea,2\n2,egg,1\nGrand total,,3\n") == [["tea"], ["egg"]]


def test_padding_is_no_item(read):
    assert read("item1,item2\ntea,jam\negg,NA\nham,NULL\n") == [["tea", "jam"], ["egg"], ["ham"]]
    assert read("Item(s),Item 1,Item 2\n2,tea,jam\n1,egg,\n", separator=",") == [["tea", "jam"], ["egg"]]


def test_a_value_of_several_lines_in_another_column(read):
    assert read('order,note,item\n1,"ring,\ntwice\n",tea\n1,,jam\n') == [["tea", "jam"]]
    with pytest.raises(ValueError, match=r"missing value.*line 5"):
        read('order,note,item\n1,"ring,\ntwice\n",tea\n1,x,\n')
