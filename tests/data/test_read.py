"""`read_baskets`, on files and tables as people save them."""

import csv
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jndpp
from jndpp.data.formats.file import MAX_LINE

BASKETS = [["007", "NA", "crème"], ["NA"], ["crème", "whole milk"], ["007", "whole milk"]]
LINES = [(f"A{order}", item) for order, basket in enumerate(BASKETS) for item in basket]
LABELS = ["007", "NA", "crème", "whole milk"]
CLEAN = {
    "long": "order,item\n" + "".join(f"{order},{item}\n" for order, item in LINES),
    "rows": "".join(",".join(basket) + "\n" for basket in BASKETS),
    "counts": f"order,{','.join(LABELS)}\n"
    + "".join(f"{n},{','.join(str(int(x in b)) for x in LABELS)}\n" for n, b in enumerate(BASKETS)),
}
SAVED_AS = {
    "clean": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.strip().encode(),
    "semicolons": lambda text: text.replace(",", ";").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "sep line": lambda text: ("sep=|\n" + text.replace(",", "|")).encode(),
    "spaces": lambda text: text.replace(",", " , ").replace("NA", '"NA"').encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n\n") + ",,\n").encode(),
    "trailing commas": lambda text: text.replace("\n", ",\n").encode(),
}


@pytest.mark.parametrize("layout", CLEAN)
@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_same_baskets(read, layout, form):
    assert read(SAVED_AS[form](CLEAN[layout])) == BASKETS


def test_titles_further_columns_and_other_headers(read):
    body = "".join(f'{item};"2,5";{order}\n' for order, item in LINES)
    assert read(f"Sales, March\n\nPRODUCT_ID;Price;Invoice No.\n{body}") == BASKETS
    assert read(f"Sales\nWare;Preis;Beleg\n{body}", order="beleg", item="WARE") == BASKETS
    assert read(body, order=2, item=0) == read(CLEAN["long"] * 2) == BASKETS
    assert read("Sales\n" + CLEAN["counts"]) == read("Sales\n" + CLEAN["rows"], skip_rows=1) == BASKETS
    assert read("3 1 2 \n4\n2  3\n", "retail.dat") == [["3", "1", "2"], ["4"], ["2", "3"]]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-be"])
def test_text_is_utf_8_or_as_named(read, encoding):
    for text in CLEAN.values():
        with pytest.raises(ValueError, match=r"line \d of .*orders.csv.*encoding="):
            read(text.encode(encoding))
        assert read(text.encode(encoding), encoding=encoding) == BASKETS


def test_what_is_dropped_is_counted(read):
    with pytest.warns(UserWarning, match="dropped 1 missing"):
        assert read(CLEAN["long"] + "A9,\n", errors="drop") == BASKETS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\nx,tea\ny,jam\n", r"starts with \['a', 'b'\].*order= and item=.*layout="),
        ("1,5\n1,6\n2,5\n", "order= and item="),
        ("1,0,1\n0,0,1\n", "layout="),
        ("customer,tea,jam\n1,0,1\n2,1,0\n3,0,1\n4,1,1\n", "order='customer'"),
        ("order,sku,product name\n1,7,tea\n", r"item= one of \['sku', 'product name'\]"),
        ("order,item\n1,tea\n\n1,\n", "missing value.*line 4"),
        ("order,item\n1,tea\n2,salt, fine\n", "line 3 .* has 3 values"),
        ("order,item\n1,tea\n2\n", "line 3 .* has 1 values"),
        ('order,item\n1,tea\n2,"jam\n3,egg\n', "line 3 .* quote"),
        ("order,item\n1,crème\n".encode() + "2,thé\n".encode("cp1252"), "line 3 .* not utf-8"),
        ("order,tea,jam\n" + "1,0,1\n" * 1200 + "2,-1,0\n", "line 1202 .* holds '-1' under 'tea'"),
        (b"PK\3\4\x14\0....", "Excel"),
        ("\n", "no baskets"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_refusal_names_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("late", "last"),
    [("", ["jam"]), ("\n", ["jam"]), ('Z,"a,b"\n', ["a,b", "jam"]), ("Z,tea,\n", ["tea", "jam"])],
)
def test_an_uneven_row_late_in_a_long_file_loses_nothing(read, late, last):
    start = "Orders of May\n\norder,item\n" + "".join(f"A{line // 2},SKU{line % 7}\n" for line in range(60_000))
    baskets = [[f"SKU{line % 7}", f"SKU{(line + 1) % 7}"] for line in range(0, 60_000, 2)]
    assert read(f"{start}{late}Z,jam\n") == [*baskets, last]
    # Together, these two rows have the right number of cells.
    with pytest.raises(ValueError, match=f"line {60_004 + late.count(chr(10))} .* has 3 values"):
        read(f"{start}{late}Z,jam,ham\nY\n")


def test_a_very_large_basket(read):
    large = [f"A{number}" for number in range(30_000)]
    assert read(",".join(large) + "\nA7,whole milk\nA1\n") == [large, ["A7", "whole milk"], ["A1"]]


def test_a_line_past_the_limit(read):
    with pytest.raises(ValueError, match=r"line 2 .* longer than the limit"):
        read("a,b\n" + "a," * MAX_LINE)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table, pl.LazyFrame])
def test_tables(frame):
    orders, items = map(list, zip(*LINES, strict=True))
    slots = {
        f"item {slot + 1}": [basket[slot] if slot < len(basket) else None for basket in BASKETS] for slot in range(3)
    }
    for columns in (
        {"price": [1.5] * len(LINES), "Item": items, "Order ID": orders},
        {"item": items, "order": orders},
        {"customer": [1, 2, 3, 4], "bought": BASKETS},
        slots,
        {label: [label in basket for basket in BASKETS] for label in LABELS},
        {"basket": list("wxyz")} | {label: [2 * (label in basket) for basket in BASKETS] for label in LABELS},
    ):
        assert jndpp.read_baskets(frame(columns)) == BASKETS
        assert list(jndpp.Catalog.from_baskets(frame(columns))) == LABELS
    unclear = frame({"a": orders, "b": items, "c": items})
    assert jndpp.read_baskets(unclear, order="a", item="c") == BASKETS
    with pytest.raises(ValueError, match="order= and item="):
        jndpp.Catalog.from_baskets(unclear)


def test_the_result_is_a_sequence_of_labels_even_if_they_are_integers():
    baskets = jndpp.read_baskets(pd.DataFrame({"order": [2, 1, 2, 2, 3], "item": [10**9, 5, 5, 5, 7]}))
    assert (
        list(baskets) == [[10**9, 5], [5], [7]]
        and baskets[-1] == [7]
        and baskets[np.array([2, 0])] == [[7], [10**9, 5]]
    )
    assert jndpp.Catalog.from_baskets(baskets[1:]).encode(baskets[1:]).tolist() == [[0], [1]]


labels = st.text("abNA07é茶 ,;\"'|", min_size=1, max_size=6).filter(lambda label: label == label.strip())


@pytest.mark.filterwarnings("ignore:the labels")
@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.lists(st.lists(labels, min_size=1, max_size=4, unique=True), min_size=1, max_size=6),
    st.sampled_from(["long", "rows", "counts"]),
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_random_baskets_in_random_dialects(tmp_path_factory, baskets, layout, delimiter, line_end, quoting, encoding):
    every = sorted({label for basket in baskets for label in basket})
    rows = {
        "long": [["order", "item"], *([order, label] for order, basket in enumerate(baskets) for label in basket)],
        "rows": baskets,
        "counts": [
            ["order", *every],
            *([order, *(int(x in basket) for x in every)] for order, basket in enumerate(baskets)),
        ],
    }[layout]
    text, path = io.StringIO(), tmp_path_factory.mktemp("dialect") / "orders.txt"
    csv.writer(text, delimiter=delimiter, lineterminator=line_end, quoting=quoting).writerows(rows)
    path.write_bytes(text.getvalue().encode(encoding))
    # These labels may look like lists, or like marks for a missing value.
    options = {"encoding": encoding, "separator": "", "missing": ()}
    options |= {} if layout == "long" else {"layout": layout, "delimiter": delimiter, "skip_rows": 0}
    assert list(map(set, jndpp.read_baskets(path, **options))) == list(map(set, baskets))
