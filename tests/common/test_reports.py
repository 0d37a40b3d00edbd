import csv
import io
import json
import math
import re

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from codipas._common.reports import Number, ReportTable, json_text

TABLE = ReportTable.of_columns(
    {"name": ["=A1", "b"], "x": [Number(1 / 3, ".2f", (0, 1)), math.nan], "n": np.array([1, 2])},
    caption="Two rows",
)


def csv_of(table, **options):
    table.write_csv(file := io.BytesIO(), **options)
    return file.getvalue().decode()


def test_people_see_rounded_numbers_with_their_intervals():
    assert "<caption>Two rows</caption>" in TABLE.html()
    assert "<th>=A1</th><td>0.33 [0.00, 1.00]</td><td>1</td>" in TABLE.html()


def test_files_get_numbers_in_full_and_no_formula():
    assert csv_of(TABLE) == "name,x,n\n'=A1,0.3333333333333333,1\nb,,2\n"
    assert csv_of(TABLE, byte_order_mark=True) == "\ufeff" + csv_of(TABLE)
    assert json.loads(json_text({"rows": TABLE})) == {
        "rows": [{"name": "=A1", "x": 1 / 3, "n": 1}, {"name": "b", "x": None, "n": 2}]
    }
    assert TABLE.dataframe().loc[0].tolist() == ["=A1", 1 / 3, 1]


@given(st.text('a,"\n\r é'), st.floats(allow_nan=False, allow_infinity=False))
def test_a_row_comes_back_from_csv_as_it_was(label, number):
    text = csv_of(ReportTable(["label", "x"], [["a" + label, Number(number, ".1f")]]))
    _, (found, written) = csv.reader(io.StringIO(text, newline=""))
    assert (found, float(written)) == ("a" + label, number)


def test_a_notebook_table_keeps_labels_as_text_and_stays_on_a_screen():
    html = ReportTable(["", "$x$"], ([f"<i>{n}", 0.5] for n in range(10**9)), "<b> $x$").html()
    assert not re.search(r"<[bi]>|\$x", html)
    assert "<th>&lt;i&gt;29</th><td>0.5</td>" in html
    assert "&gt;30" not in html
