"""save(): files that other programs read back, and that survive a failure."""

import csv
import io
import os
import re
import sys

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

from hdreg import OptionError, compare, hdols
from hdreg.report import cells
from hdreg.report.content import Content
from hdreg.report.formats import sheets, word
from hdreg.report.text_table import TextTable

SUFFIXES = [".txt", ".md", ".html", ".tex", ".csv", ".docx", ".xlsx"]


@pytest.fixture
def res(tall):
    return hdols("y ~ D + age", tall)


def sheet_rows(path):
    return {row[0].value: row[1:] for row in openpyxl.load_workbook(path).active.iter_rows()}


def test_text_files_hold_what_the_summary_prints(res, tmp_path):
    table = compare([res], rename={"D": "Bêta 効果"})
    for suffix, text in [
        (".txt", table.as_text()),
        (".md", table.as_markdown()),
        (".HTML", table.as_html()),
        (".tex", table.as_latex()),
    ]:
        assert text in table.save(str(tmp_path / f"t{suffix}")).read_text("utf-8")
    assert '<meta charset="utf-8">' in (tmp_path / "t.HTML").read_text("utf-8")


def test_word_has_the_printed_cells_and_lines(res, tmp_path):
    table = compare([res, res], show="ci", heads=["A", "A"], caption="<b>Main</b>", notes="=Note")
    document = docx.Document(table.save(tmp_path / "t.docx"))
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert rows[:2] == [["", "A", "A"], ["", "(1)", "(2)"]]
    assert rows[2:] == [list(row) for row in table.to_frame().itertuples()]
    assert [x.text for x in document.paragraphs if x.text] == ["<b>Main</b>", "=Note"]


def test_a_wide_table_turns_the_page(res, tmp_path):
    for count, is_sideways in [(2, False), (12, True)]:
        page = docx.Document(compare([res] * count).save(tmp_path / "t.docx")).sections[0]
        assert (page.page_width > page.page_height) == is_sideways


def test_a_table_that_fits_no_page_comes_in_pieces_that_lose_nothing(res, wide, tmp_path):
    broad = compare([res] * 30, show="ci", terms="D")
    document = docx.Document(broad.save(tmp_path / "t.docx"))
    page = document.sections[0]
    room = page.page_width - page.left_margin - page.right_margin
    assert all(sum(x.width for x in table.columns) <= room for table in document.tables)
    titles = [cell.text for table in document.tables for cell in table.rows[0].cells[1:]]
    assert titles == [f"({k})" for k in range(1, 31)]
    long = compare([hdols("y ~ x1:x60", wide)], terms="x*", caption="A", label="a").as_latex()
    floats = long.split(r"\end{table}")[:-1]
    assert re.findall(r"^x\d+", long, re.M) == [f"x{j}" for j in range(1, 61)]
    assert max(x.count(r"\\") for x in floats) < 40 and long.count(r"\label") == 1


@pytest.mark.parametrize("inline", [False, True])
def test_a_sheet_has_statsmodels_numbers_unrounded(res, tall, inline, tmp_path):
    ols = smf.ols("y ~ D + age", tall).fit()
    table = compare([res], show=["se", "ci", "p"], inline=inline)
    lower, upper = ols.conf_int().loc["D"]
    expected = {"D": ols.params["D"], "D (lower)": lower, "D (upper)": upper}
    expected |= {"Observations (n)": ols.nobs, "R2": ols.rsquared, "Noise variance": ols.scale}
    in_excel = sheet_rows(table.save(tmp_path / "t.xlsx"))
    assert {name: in_excel[name][0].value for name in expected} == pytest.approx(expected, rel=1e-9)
    assert in_excel["D"][0].number_format == f'0.000"{"*" * 3}"' and ols.pvalues["D"] < 0.01
    expected |= {"D (std err)": ols.bse["D"], "D (p-value)": ols.pvalues["D"]}
    in_csv = pd.read_csv(table.save(tmp_path / "t.csv"), index_col=0)["(1)"]
    assert in_csv[list(expected)].astype(float).to_dict() == pytest.approx(expected, rel=1e-9)


def test_a_summarys_sheet_lists_its_facts_downwards(tall, tmp_path):
    effect = hdols("y ~ unpen(D) + age", tall).effect(method="selection")
    rows = sheet_rows(effect.summary().save(tmp_path / "t.xlsx"))
    found = [rows[name][0].value for name in ("95% interval (upper)", "p-value", "Observations")]
    assert found == pytest.approx([effect.conf_int().upper, effect.pvalue, len(tall)], rel=1e-12)


@pytest.mark.parametrize(
    ("numeral", "expected"),
    [
        (cells.fixed(-1.5).between("(", ")"), '"("0.000")";"("-0.000")"'),
        (cells.count(12345), "#,##0"),
        (cells.number(1.25e-7), "0.00E+00"),
        (cells.percent(0.975), "0.0%"),
        (cells.probability(1e-9), '[<0.0005]"<0.001";0.000'),
    ],
)
def test_excel_shows_a_number_as_it_prints(numeral, expected):
    assert sheets.number_format(numeral) == expected


NAMES = st.sampled_from(["=1+1", "-a", " @b", "+c", "007", "#N/A", "TRUE", "a\x00\ud800"])


@settings(max_examples=20)
@given(NAMES | st.text(min_size=1, max_size=8))
def test_a_name_stays_text(name):
    content = Content.of(name, [TextTable([[name, cells.number(-2.5)]], ["", name])], [name])
    printed = cells.one_line(name)
    sheet = openpyxl.load_workbook(io.BytesIO(sheets.workbook(content))).active
    written = [(x.value, x.data_type) for row in sheet.iter_rows() for x in row if x.value]
    assert written == [(printed, "s")] * 3 + [(-2.5, "n"), (printed, "s")]
    lines = sheets.comma_separated(content).decode("utf-8-sig")
    fields = [x for row in csv.reader(io.StringIO(lines)) for x in row if x and x != "-2.5"]
    guard = "'" if printed.lstrip()[:1] in tuple("=+-@") else ""
    assert fields == [guard + printed] * 4


def test_word_takes_what_xml_cannot_hold():
    content = Content.of("a\x00\ufffe" * 200, [TextTable([["\ud800", "b"]])])
    document = docx.Document(io.BytesIO(word.summary(content)))
    assert document.tables[0].cell(0, 0).text == r"\ud800"


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_save_leaves_the_old_file_whole(res, suffix, step, tmp_path, monkeypatch):
    def fail(*arguments):
        raise OSError(28, "No space left on device")

    file = tmp_path / f"t{suffix}"
    file.write_text("old")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match=f"No space.*t{suffix}"):
        compare([res]).save(file)
    assert file.read_text() == "old" and os.listdir(tmp_path) == [file.name]


@pytest.mark.parametrize(("module", "suffix"), [("docx", ".docx"), ("openpyxl", ".xlsx")])
def test_a_missing_extra_is_named(res, module, suffix, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install "\.\[office\]"'):
        res.summary().save(tmp_path / f"t{suffix}")
    assert not os.listdir(tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_a_file_keeps_its_link_and_its_mode(res, tmp_path):
    file, link = tmp_path / "a.txt", tmp_path / "b.txt"
    file.write_text("old")
    file.chmod(0o640)
    link.symlink_to(file)
    res.summary().save(link)
    assert (
        link.is_symlink() and "hdols" in file.read_text() and file.stat().st_mode & 0o777 == 0o640
    )


def test_a_bad_path_is_named(res, tmp_path):
    for path, message in [("t.pdf", "one of '.txt'"), ("t", "suffix"), (np.nan, "file's path")]:
        with pytest.raises(OptionError, match=message):
            res.summary().save(path)
    with pytest.raises(FileNotFoundError, match="No such folder.*absent"):
        res.summary().save(tmp_path / "absent" / "t.txt")
