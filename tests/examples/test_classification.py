"""The example on tables, and how it reads a CSV file."""

import gzip
import importlib
import re
from datetime import datetime

import pandas as pd
import pytest
from conftest import ROOT

HEIGHTS = [150.5 + n for n in range(12)]
DAYS = [datetime(2024, 3, 5 + n) for n in range(12)]
LABELS = list("ab" * 6)
HEADER = "height,seen,label\n"
BODY = "".join(f"{h},{d:%F},{y}\n" for h, d, y in zip(HEIGHTS, DAYS, LABELS, strict=True))
CLEAN = HEADER + BODY


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    reader = importlib.import_module("_table_data")

    def run(content, target=None, has_header=True, name="own.csv", categories=()):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader.load(tmp_path / name, target, has_header, categories)

    return run


def repeated(cells):
    return (cells * 12)[:12]


def with_column(cells, separator=","):
    rows = [f'"{cell}"{separator}{y}\n' for cell, y in zip(repeated(cells), LABELS, strict=True)]
    return f"x{separator}label\n" + "".join(rows)


def plain(column):
    return [None if pd.isna(cell) else cell for cell in column]


FORMS = {
    "clean": CLEAN,
    "title": "Survey,,\n,,\n" + CLEAN,
    "comments": "# Source: a survey\n# Second edition\n" + CLEAN + "End of the export\n",
    "units": HEADER + "cm,date,\n" + BODY,
    "total": CLEAN + "Total,,\n",
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces": CLEAN.replace(",", " , "),
    "tabs in UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "byte-order mark": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "trailing commas": CLEAN.replace("\n", ",,,,\n"),
    "trailing commas below the header": HEADER + BODY.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("155.5", HEADER + "155.5"),
    "R's row names": HEADER + re.sub(r"(?m)^(15|16)(.)", r"r\1\2,\1\2", BODY),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_table(load, form, capsys):
    rows, labels = load(FORMS[form])
    assert rows.to_dict("list") == {"height": HEIGHTS, "seen": DAYS}
    assert labels.tolist() == LABELS
    assert "Numbers: height\nDates: seen\nClasses in label: a (6), b (6)" in capsys.readouterr().out


def test_compressed_and_windows_files(load):
    content = gzip.compress(with_column(["Köln", "Malmö"]).encode("cp1252"))
    assert load(content, name="own.csv.gz")[0]["x"].tolist() == repeated(["Köln", "Malmö"])


def test_without_a_header(load):
    rows, labels = load(BODY.replace("150.5,2024-03-05", ","), has_header=False)
    assert plain(rows["0"]) == [None, *HEIGHTS[1:]]
    assert labels.tolist() == LABELS


def test_numbered_and_repeated_names(load):
    body = "".join(f"{n},{-n},{n % 3}\n" for n in range(12)).replace(",2\n", ",2.0\n", 1)
    assert load("0,1,2\n" + body)[1].tolist() == repeated(["0", "1", "2"])
    assert len(load("0,1,2\n" + "0,1,2\n1,1,0\n" * 6)[1]) == 12
    assert load("x,x,y\n" + body)[0].iloc[5].to_dict() == {"x": 5, "x.1": -5}


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.5", "#DIV/0!", "NA", "-", "inf", "?"], [1.5, *[None] * 5]),
        (["1,234.5", "2,000", "1e3", "\N{MINUS SIGN}.5"], [1234.5, 2000, 1000, -0.5]),
        (["1.234,5", "2.000", "3\xa0000"], [1234.5, 2000, 3000]),
        (["1.234", "999"], [1.234, 999]),
        (["$1,200.50", "-$3"], [1200.5, -3]),
        (["08", "12"], [8, 12]),
        (["NA", "None", "EU", ""], ["NA", "None", "EU", None]),
        (["007", "7", "0420"], None),
        (["9007199254740993", "9007199254740992"], None),
        (["2", "3", "4", "5more"], None),
        (["1700000000000000000", "1800000000000000000"], [1.7e18, 1.8e18]),
        (["113", "347.5", "237", "PC 63", "A/5", "W 1", "9"], None),
        (["192.168.100.112", "192.168.100.171"], None),
        (["True", "TRUE", "false"], ["True", "True", "False"]),
        (["1.2.10", "1.3.11"], None),
        (["one,\ntwo", "a;b;c;d"], None),
        (["01/02/2024", "13/02/2024"], [datetime(2024, 2, 1), datetime(2024, 2, 13)]),
        (["1/2/2024", "1/13/2024 1:05 PM"], [datetime(2024, 1, 2), datetime(2024, 1, 13, 13, 5)]),
        (["01.02.2024", "1 Feb 2024", "Feb 1, 2024", "2024/02/01"], [datetime(2024, 2, 1)]),
        (["2024-02-01T10:00+02:00", "n/a"], [datetime(2024, 2, 1, 8), None]),
    ],
)
def test_cells(load, cells, expected):
    assert plain(load(with_column(cells))[0]["x"]) == repeated(expected or cells)


def test_another_column_settles_the_decimal_mark(load):
    rows, _ = load("x;y;label\n" + "1.234;0,5;a\n999;2;b\n" * 6)
    assert rows["x"].tolist() == repeated([1234, 999])


def test_an_error_cell_is_reported(load, capsys):
    load(CLEAN.replace("152.5", "#DIV/0!"))
    assert "Missing in height: #DIV/0!, first on line 4" in capsys.readouterr().out


REFUSALS = {
    "line 6: 'about 152.5' in 'height' is among numbers": "\n\n"
    + CLEAN.replace("152", "about 152"),
    "line 2: 'cm' in 'height' is among numbers": HEADER + "cm,date,name\n" + BODY,
    "line 4: 'soon' in 'seen' is among dates": CLEAN.replace("2024-03-07", "soon"),
    "line 4: '2024-02-30' in 'seen' is not a date": CLEAN.replace("03-07", "02-30"),
    "line 2: '01/02/2024' .* the day or the month": with_column(["01/02/2024", "02/02/2024"]),
    "line 3: '02/13/2024' .* not a date": with_column(["13/02/2024", "02/13/2024"]),
    "line 2: '1/15/55' .* no century": with_column(["1/15/55"]),
    "line 3: '1,234' .* decimals or thousands": with_column(["999", "1,234"]),
    "line 3: '1.234' .* decimals or thousands": with_column(["999", "1.234"], ";"),
    "line 4: '3,5' .* decimal mark": with_column(["1.5", "2.5", "3,5"]),
    "line 4 has more than the 3 cells": CLEAN.replace("152.5", "152,5"),
    "line 2 has more than the 3 cells": CLEAN.replace(".", ","),
    "line 4 leaves a quote open": CLEAN.replace("152.5", '"152.5'),
    "line 14 is a summary": CLEAN + "1872,,Total\n",
    "line 1 holds values.*--no-header": BODY,
    "line 2 holds values": "\n" + "0,0,3,0\n0,1,4,1\n" * 6,
    "10 rows with a class in 'label', and has 0": re.sub(",[ab]\n", ",\n", CLEAN),
    "10 rows with a class .* has 0": HEADER,
    "no values beside the classes": with_column([""]),
    "needs at least 2 columns": "",
    "not plain text": CLEAN.encode("utf-16-le"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(load, message):
    with pytest.raises(ValueError, match=message):
        load(REFUSALS[message])


def test_refusals_about_the_target(load):
    with pytest.raises(ValueError, match="Choose from height, seen, label"):
        load(CLEAN, "kind")


def test_a_target_shows_that_the_first_line_is_names(load):
    assert load("0.1,0.2,spam\n" + "1,2,spam\n3,4,ham\n" * 6, "spam")[0].shape == (12, 2)


def test_short_rows_are_padded_and_reported(load, capsys):
    rows, _ = load("label,x,y\n" + "a,1,2\nb,3,4\na,5\n" * 4, "label")
    assert plain(rows["y"]) == [2, 4, None] * 4
    assert "Short rows, padded: 4, first on line 4" in capsys.readouterr().out


def test_lists_in_cells_are_neither_numbers_nor_columns(load):
    rows, _ = load("x,answers,label\n" + '0.5,"1,3",a\n1.5,2,b\n' * 6)
    assert rows["answers"].tolist() == repeated(["1,3", "2"])
    rows, _ = load("1;2;3,0.5,a\n4;5;6,1.5,b\n" * 6, has_header=False)
    assert rows["0"].tolist() == repeated(["1;2;3", "4;5;6"])


def test_a_refused_column_can_be_taken_as_categories(load):
    content = with_column(["1/15/55", "4/1/21"])
    with pytest.raises(ValueError, match="pass --categories 'x'"):
        load(content)
    assert load(content, categories=["x"])[0]["x"].tolist() == repeated(["1/15/55", "4/1/21"])


def test_every_model_learns_from_dates(example, tmp_path):
    days = pd.date_range("2024-01-01", periods=160)
    lines = [f"{day:%F},{day.day % 2 * 'odd'},{n < 80}" for n, day in enumerate(days)]
    (tmp_path / "own.csv").write_text("\n".join(["seen,day,early", *lines, ",odd,True"]))
    out = example("classification", "own.csv", "--quick", "--output", "out")
    assert "Dates: seen\nCategories: day\n" in out
    assert min(map(float, re.findall(r"(?:ridge|boosting) +([\d.]+)%", out))) > 85


def test_classification(example, tmp_path):
    cells = [(n % 7 or "?", ["oslo", "rome"][n % 2], n // 2 % 10) for n in range(120)]
    labels = [["None", "Some"][(city == "oslo") ^ (x < 5)] for _, city, x in cells]
    lines = [", ".join(map(str, [y, *row, ""])) for y, row in zip(labels, cells, strict=True)]
    lines = ["happy, noise, city, x, rare", lines[0] + "1.5", *lines[1:], "?, 1, oslo, 1,"]
    (tmp_path / "own.csv").write_text("\n".join(lines))
    out = example("classification", "own.csv", "--target", "happy", "--quick", "--output", "out")
    right = dict(re.findall(r"(\S.*?) +([\d.]+)% +[\d.]+ *\n", out))
    assert float(right["TableEncoder(degree=1), ridge"]) < 85 < float(right["TableEncoder, ridge"])
    assert "boosting" in right
    assert "without a class, left out: 1" in out
    assert (tmp_path / "out" / "classification.png").exists()
