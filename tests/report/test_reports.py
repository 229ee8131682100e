import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

from hdreg import OptionError, compare, hdols, simulate
from tests.cautions import codes
from tests.oracles import KINDS, VARIANTS, assert_close, problem

MODEL = "y ~ unpen(D) + x1:x60"
AWKWARD = r"[<b>a&b</b>_50%|$x^{$\ #~*β"


def words(summary):
    return " ".join(str(summary).split())


@pytest.fixture
def awkward(wide):
    data = wide.rename(columns={"D": AWKWARD, "age": "_" + AWKWARD}).set_axis(
        [f"${k}<_" for k in range(30)]
    )
    return hdols('y ~ unpen(cols("[[]*")) + cols("_*") + x1:x60', data)


def every_result(res):
    benchmark = res.params.index[2]
    return [
        *(res, res.ovb([benchmark]), res.ovb(), res.ritest(reps=99), res.debiased()),
        *(res.sensitivity(benchmark=[benchmark]), res.diagnostics(), res.f_test([0, 1])),
        res.t_test([0, 1]),
    ]


def test_the_summary_fits_one_screen_and_has_everything():
    res = hdols("y ~ unpen(D) + x1:x10000", simulate.treatment(40, 10_000, "normal", seed=0))
    lines, text = str(res.summary()).splitlines(), words(res.summary())
    assert len(lines) <= 45 and max(map(len, lines)) <= 88
    expected = [
        *("(n) 40", "(q) 10,000", "(m) 2", "interpolating", "Rows dropped 0", "Wc (in use)"),
        *("x1:x10000 as 10,000 columns", "9,995 more", "If the controls drive a term"),
        f"D {res.params['D']:.6g} {res.bse['D']:.6g}",
        f"LOO RMSE {res.loo_rmse:.6g}",
        f"{res.params[2:].abs().idxmax()} ",
        f"(LOO) residuals, by row: {res.loo_resid.abs().idxmax()} (",
        *(f"{value:.6g}" for value in res.sigma2),
    ]
    assert [part for part in expected if part not in text] == []
    assert "9,970 more" in words(res.summary(top=30))


@pytest.mark.parametrize(("weighted", "ridge"), VARIANTS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_design_has_a_summary_without_bare_nan(kind, weighted, ridge):
    res = problem(kind, weighted, ridge).fit()
    for shown in (res, res.get_robustcov_results("HC2")):
        assert not re.search(r"\b(nan|inf)\b", str(shown.summary(top=0)) + str(shown.summary()))


def test_notes_apply_to_the_fit(wide, tall):
    assert "standardize=True" in words(hdols(MODEL + " + I(100*age)", wide).summary())
    assert "standardize=True" not in words(hdols(MODEL, wide).summary())
    assert "ridge adds confounding bias" in words(hdols(MODEL, wide, ridge="loo").summary())
    assert "no_noise" in codes(hdols(MODEL, wide.assign(y=3.0)).summary())
    plain = hdols("y ~ unpen(D) + x1:x8", tall).summary()
    assert "\n- " not in str(plain) and not plain.cautions


class TextOf(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.text, self.tags = "", set()
        self.feed(html)

    def handle_data(self, data):
        self.text += data

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)


def test_names_stay_text(awkward):
    for summary in [*(r.summary() for r in every_result(awkward)[:-2]), compare([awkward])]:
        page = TextOf(summary.as_html())
        assert AWKWARD in page.text and "b" not in page.tags and AWKWARD in summary.as_text()
        assert r"\[&lt;b&gt;a&amp;b&lt;/b&gt;\_50%\|\$x^{\$\\ \#\~\*β" in summary.as_markdown()
        assert r"a\&b\textless{}/b\textgreater{}\_50\%\textbar{}\$x" in summary.as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward, tmp_path):
    parts = [r.summary().as_latex() for r in every_result(awkward)]
    text = {
        "heads": [AWKWARD] * 5,
        "notes": "✓ ✗ × " + AWKWARD,
        "caption": AWKWARD,
        "label": "tab:a_b",
    }
    parts.append(compare([awkward] * 5, show=["ci", "t", "p"], **text).as_latex())
    parts.append(compare([awkward] * 2, terms="x*", caption="Long").as_latex())
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text("\n".join([preamble, *parts, r"\end{document}"]), "utf-8")
    run = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout[-800:]


def test_every_result_shows_itself(wide):
    res = hdols(MODEL, wide)
    for result in [*every_result(res), res.get_prediction(wide), res.summary(), compare([res])]:
        assert "object at 0x" not in repr(result) and "<table" in result._repr_html_()
    assert "q=60" in repr(res) and "q=60" in repr(res.model)


def test_compare(wide):
    partial, full = hdols(MODEL, wide), hdols("y ~ D + pen(1) + x1:x60", wide)
    ols, effects = (
        smf.ols("y ~ D + age", wide).fit(),
        hdols("y ~ unpen(D + C(site % 12))", wide.assign(site=range(30))),
    )
    text = words(compare({"partial": partial, "full": full, "OLS": ols, "FE": effects}))
    assert 0.05 < ols.pvalues["D"] < 0.1
    assert f"{full.params['D']:.3f} {ols.params['D']:.3f}* " in text
    assert f"({partial.bse['D']:.3f}) ({ols.bse['D']:.3f})" in text
    assert f"{hdols('y ~ D + age', wide).loo_rsquared:.3f}" in text
    assert "fixed effects no no no yes" in text and "(q) 60 62 0" in text and "x1 " not in text
    assert "x7" in str(compare([partial], terms=["x7"], names=["only"]))
    for arguments in ({"terms": ["nope"]}, {"names": ["a", "b"]}):
        with pytest.raises(OptionError):
            compare([partial], **arguments)


def test_other_table_packages(wide):
    res, ols = hdols(MODEL, wide), smf.ols("y ~ D", wide).fit()
    table = summary_col([res, ols], regressor_order=["D"], drop_omitted=True).as_text()
    assert f"{res.params['D']:.4f}" in table and f"({res.bse['D']:.4f})" in table
    latex = maketables.ETable([res, ols], keep=["^D$"]).make(type="tex")
    assert f"{res.params['D']:.3f}" in latex and f"{res.bse['D']:.3f}" in latex
    assert res.params.index.name is None


def test_plots_draw_on_the_given_axes_with_names_as_text(awkward):
    results = every_result(awkward)
    methods = [getattr(awkward, name) for name in dir(awkward) if name.startswith("plot_")]
    methods += [result.plot for result in results if hasattr(result, "plot")]
    assert len(methods) == 9
    for method in methods:
        figure, ax = plt.subplots()
        assert method(ax=ax) is ax and ax.has_data()
        figure.canvas.draw()  # an unescaped dollar sign would fail here
        plt.close(figure)


def test_plots_show_the_right_numbers(wide):
    res = hdols(MODEL, wide)
    points = res.plot_loo().collections[0].get_offsets()
    assert_close(points, np.c_[wide.y - res.loo_resid, res.loo_resid])
    points = res.plot_influence().collections[1].get_offsets()
    assert_close(points[:, 1], res.loo_params()["D"] - res.params["D"])
    assert_close(
        res.plot_coefficients("D").collections[0].get_segments()[0][:, 0], res.conf_int().loc["D"]
    )
    ridges, effects = res.plot_ridge_path("D").lines[0].get_data()
    assert effects[25] == pytest.approx(hdols(MODEL, wide, ridge=ridges[25]).params["D"])
    ovb = res.ovb("x1:x30")
    assert_close(ovb.plot().lines[0].get_xdata(), [ovb.long, ovb.short])
    plt.close("all")


def test_imports_stay_light_and_plots_say_how_to_install():
    code = """
import sys, hdreg
res = hdreg.hdols("y ~ unpen(D) + .", hdreg.simulate.treatment(seed=0))
res.summary()
print({"matplotlib", "statsmodels", "dask", "sklearn", "stargazer"} & set(sys.modules))
sys.modules["matplotlib"] = None
res.plot_loo()
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout.strip() == "set()" and "pip install" in run.stderr.splitlines()[-1]
