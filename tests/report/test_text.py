import csv
import io

import pytest

from deep2bsde_cli.report.history import round_step
from deep2bsde_cli.report.numbers import number, with_uncertainty
from deep2bsde_cli.report.table import Table, to_csv, to_latex, to_markdown


@pytest.mark.parametrize(
    ("estimate", "uncertainty", "text"),
    [
        (77.104912, 0.00234, "77.1049 ± 0.0023"),
        (77.104912, 0.0996, "77.10 ± 0.10"),
        (-1234.56, 23.4, "-1235 ± 23"),
        (-1e-7, 0.0012, "0.0000 ± 0.0012"),
        (1.23456e-9, 2.1e-12, "(1.2346 ± 0.0021)e-9"),
        (98765432.0, 1234.0, "(9.87654 ± 0.00012)e7"),
        (0.5, 3400.0, "(0.0 ± 3.4)e3"),
        (0.30879, None, "0.308790"),
        (2.0, 0.0, "2.00000 ± 0"),
    ],
)
def test_an_estimate_has_the_digits_of_its_uncertainty(estimate, uncertainty, text):
    assert with_uncertainty(estimate, uncertainty) == text


def test_numbers_keep_their_significant_digits():
    values = [0.0, 0.02, 101.28, 5331.35, 1.5e-7, float("nan"), None]
    assert [number(value, 3) for value in values] == ["0", "0.0200", "101", "5331", "1.50e-07", "", ""]


def test_rows_fall_on_round_iterations():
    assert [round_step(last) for last in (0, 3, 12, 400, 600, 2000, 5000)] == [1, 1, 2, 100, 100, 500, 1000]


def test_markdown_keeps_text_as_text():
    text = to_markdown([Table("<b>x</b>", ["a|b"], [["x**2 *\n[y](z)"], ["gbm_1 _a_ $5"]])])
    assert text.splitlines() == [
        r"## \<b\>x\</b\>",
        "",
        r"| a\|b |",
        "|---:|",
        r"| x\*\*2 \* \[y\](z) |",
        r"| gbm_1 \_a\_ \$5 |",
    ]


def test_latex_keeps_text_as_text():
    text = to_latex([Table(r"\input{x}", ["a_b", "c"], [["[1] & 5%", "1 ± 2 #^"]])])
    assert r"\caption{\textbackslash{}input\{x\}}" in text
    body = [r"\toprule", r"a\_b & c \\", r"\midrule", r"{[}1{]} \& 5\% & 1 $\pm$ 2 \#\textasciicircum{} \\"]
    assert "\n".join([*body, r"\bottomrule"]) in text


def test_csv_cells_are_no_formulas_and_numbers_stay_numbers():
    cells = ["=1+1", " @sum", "-x[0]", "-0.5", -0.1, 'a,"b"\nc', None, float("nan")]
    rows = list(csv.reader(io.StringIO(to_csv(["+key"], [cells]))))
    assert rows == [["'+key"], ["'=1+1", "'@sum", "'-x[0]", "-0.5", "-0.1", 'a,"b" c', "", ""]]
