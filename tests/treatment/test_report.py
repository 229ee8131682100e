"""A report holds the results that exist, says what it lacks, and words the method truly."""

import base64
import pickle
import re
import sys
from functools import cache

import docx
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy
from statsmodels.stats.weightstats import DescrStatsW

import hdreg
from hdreg import HDOLS, FormulaError, OptionError, hdols, simulate
from hdreg.report import plots
from hdreg.report.content import Picture
from hdreg.report.text_table import TextTable
from tests.synth.panels import study

WIDE, TALL = "y ~ unpen(D) + x1:x80", "y ~ unpen(D) + x1:x4"
GROUPS = {"first": "x1 + x2", "third": "x3"}
ALL = ["Other methods", "Balance", "Decomposition", "Stability", "Sensitivity"]
LOO = "Leave-one-out residuals"

pytestmark = pytest.mark.filterwarnings("ignore::hdreg.HdregWarning")


@cache
def data():
    rng = np.random.default_rng(1)
    df = simulate.treatment(n=60, q=80, model="normal", seed=0)
    df = df.assign(site=df.index // 3, t=df.index, w=rng.uniform(1, 3, 60))
    df["dose"] = df["x1"] + rng.normal(size=60)
    df["arm"] = rng.choice(["a", "b", "c"], 60)
    df["gappy"] = df["x5"].where(df.index % 7 > 0) ** 2
    return df


def fit(formula=WIDE, **options):
    return hdols(formula, data(), **options)


@pytest.fixture
def undrawn(monkeypatch):
    """Rendering is most of a small report's time, and most tests read only its tables."""
    monkeypatch.setattr(plots, "as_picture", lambda draw, caption: Picture(b"", 7, caption))


def words(text):
    return " ".join(str(text).split())


def headings(report):
    return re.findall(r"<h2>(.*?)</h2>", report.as_html())


def numbers(report, heading, table=0):
    """The unrounded numbers in one of a section's tables, by the labels of its rows."""
    section = next(x for x in report._sections if x.heading == heading)
    rows = [x for x in section.content.blocks if isinstance(x, TextTable)][table].rows
    return {label: [x.value for x in cells if hasattr(x, "value")] for label, *cells in rows}


def rows_of(result, alpha):
    table = result.tidy(alpha)[["estimate", "std_error", "pvalue", "ci_lower", "ci_upper"]]
    return {name: pytest.approx(values, nan_ok=True) for name, *values in table.itertuples()}


def test_every_table_has_the_numbers_of_its_own_call(undrawn):
    res = fit(weights="w")
    effect = res.effect()
    report = effect.report(GROUPS, alpha=0.1)
    assert headings(report) == [
        *("Data and model", "The effect", *ALL, LOO, "Cautions", "Method", "References")
    ]
    assert numbers(report, "Other methods") == rows_of(res.effects(), 0.1)
    for heading, table, result in [
        ("Decomposition", 1, effect.ovb(GROUPS)),
        ("Stability", 0, effect.stability(GROUPS)),
    ]:
        found = {name: row[:5] for name, row in numbers(report, heading, table).items()}
        assert found == rows_of(result, 0.1)
    bounds = effect.sensitivity(GROUPS, alpha=0.1).bounds.iloc[:, 2:]
    assert numbers(report, "Sensitivity", 1) == {x: row for x, *row in bounds.itertuples()}
    assert numbers(report, "Balance") == {x: row for x, *row in effect.balance.itertuples()}
    assert f"{res.loo_rmse:.6g}" in str(report)
    assert "90% interval {:.4g} to {:.4g}".format(*effect.conf_int(0.1)) in report.paragraph


def test_the_data_are_described_on_the_effects_own_rows(undrawn):
    df = data().assign(y=lambda d: d["y"].where(d.index > 3))
    report = hdols(TALL, df).effect("D", by="arm")["b"].report()
    rows = df.dropna(subset="y").query("arm == 'b'")
    y, treated = rows["y"], rows["D"]
    described = numbers(report, "Data and model", 1)
    assert described["y"] == pytest.approx([len(y), y.mean(), y.std(), y.min(), y.max()])
    assert described["D"][:3] == pytest.approx([len(y), treated.sum(), treated.mean()])
    assert words(report).count("Left out 4 of 60 rows") == 1


def test_the_description_takes_the_weights(undrawn):
    report = fit(TALL, weights="w").effect(method="selection").report()
    y, weights = data()["y"], data()["w"]
    moments = DescrStatsW(y, weights / weights.mean(), ddof=1)
    described = numbers(report, "Data and model", 1)["y"]
    assert described[1:3] == pytest.approx([moments.mean, moments.std])


CASES = {
    "adaptive": (lambda: fit().effect(), [], ["Yang", "Gelbach", "Cinelli"], "adaptive method;"),
    "selection": (lambda: fit().effect(method="selection"), [], ["Belloni"], None),
    "trial": (
        lambda: fit(cluster="site").effect(method="randomized"),
        ["Sensitivity"],
        ["Wu", "Bell"],
        "the choice of that ridge",
    ),
    "ATE": (
        lambda: fit(TALL).effect(estimand="ate"),
        ["Decomposition", "Sensitivity"],
        ["Lin"],
        "small-sample form",
    ),
    "panel": (
        lambda: fit("y ~ unpen(dose) + x1:x4 | site", cluster="site").effect(method="selection"),
        ["Balance"],
        ["Belloni"],
        None,
    ),
    "time": (
        lambda: fit("y ~ unpen(dose) + x1:x4", time="t").effect(method="selection"),
        ["Balance"],
        ["Montiel Olea"],
        None,
    ),
    "gaps": (lambda: fit(TALL + " + gappy", missing="fill").effect(), [], [], "allowance for gaps"),
    "no controls": (
        lambda: fit("y ~ unpen(D)").effect(method="selection"),
        ["Balance", "Decomposition", "Stability"],
        [],
        None,
    ),
    "arrays": (
        lambda: HDOLS(data().y, data()[["x1", "x2"]], data()[["D"]].assign(c=1)).fit().effect("D"),
        [],
        [],
        "the adaptive method",
    ),
    "arms": (lambda: fit("y ~ unpen(arm) + x1:x4").effect("arm"), ALL, ["Bell", "Montiel"], None),
    "outcomes": (lambda: fit("y + dose ~ unpen(D) + x1:x4").effect(), [*ALL, LOO], [], "joint"),
}


@pytest.mark.parametrize("name", CASES)
def test_what_does_not_apply_is_left_out_and_every_part_is_credited(name, undrawn):
    make, lacking, cited, own = CASES[name]
    effect = make()
    report = effect.report()
    assert list(report.left_out) == lacking
    assert set(headings(report)) & {*ALL, LOO} == {*ALL, LOO} - set(lacking)
    assert all(words(reason) in words(report) for reason in report.left_out.values())
    paragraph = report.paragraph
    assert all(any(x.startswith(author) for x in report.references) for author in cited)
    assert sorted(re.findall(r"\(\d{4}\)", paragraph)) == sorted(
        re.search(r"\(\d{4}\)", entry)[0] for entry in report.references
    )
    assert own in paragraph.partition("hdreg's own")[2] if own else "own and" not in paragraph
    assert f"hdreg {hdreg.__version__} " in paragraph and f"SciPy {scipy.__version__}" in paragraph
    assert set(effect.cautions) <= set(report.cautions) and not re.search(r"\bnan\b", str(report))


def test_a_caution_on_the_effect_is_printed_once_and_is_in_the_paragraph(undrawn):
    effect = fit(TALL, cluster=data().index % 5).effect(method="selection")
    report = effect.report(GROUPS)
    assert effect.cautions and "Before quoting" in str(report)
    for caution in effect.cautions:
        assert words(report).count(words(caution)) == 1 and caution.code in report.paragraph


def test_each_outcome_has_its_own_rows(undrawn):
    report = fit("y + gappy ~ unpen(D) + x1:x4").effect().report()
    assert "from 51 to 60 observations" in report.paragraph
    assert "Formula: y + gappy ~ unpen(D)" in str(report)
    assert "For gappy: Left out 9 of 60" in str(report) and str(report).count("Left out 9") == 1


def test_clusters_are_counted_over_all_the_subgroups(undrawn):
    many = fit(TALL, cluster="site").effect(by="site < 8", estimand="ate", method="selection")
    assert "within 20 clusters of site" in many.report().paragraph


def test_a_narrow_interval_keeps_its_ends_apart(undrawn):
    effect = fit("I(y + 1e5 * D) ~ unpen(D)").effect(method="randomized")
    paragraph = effect.report().paragraph
    ends = re.search(r"interval (\S+) to (\S+);", paragraph).groups()
    assert list(map(float, ends)) == pytest.approx(effect.conf_int(), abs=effect.std_error / 10)
    assert "ridge" not in paragraph


def test_the_paragraph_says_what_was_done_here(undrawn):
    df = data().assign(g=["alone", "too", *"ab" * 29])
    mixed = hdols("y ~ unpen(D) + x1 + g", df).effect(method="selection").report()
    assert "Yang and Shen" in mixed.paragraph  # least squares has no LOO residual for two rows
    assert "Yang" not in fit(TALL).effect(method="selection").report().paragraph
    assert "ridge of 30" in fit(TALL, ridge=30).effect(method="selection").report().paragraph
    bare = fit("y ~ unpen(D + x1)").effect("D").report().paragraph
    assert "0 col" not in bare and "many weak" not in bare and "hold x1 fixed" in bare
    panel = hdols("y ~ unpen(D) | unit + year", study(), cluster="unit").effect(estimand="att")
    assert "parallel trends" in panel.report().paragraph and "Borusyak" in panel.report().paragraph


def test_an_arm_is_compared_with_the_reference_level(undrawn):
    df, res = data(), fit("y ~ unpen(arm) + x1:x4")
    means = df.groupby("arm")["x1"].mean()
    expected = (means["b"] - means["a"]) / df["x1"].std()
    for effect in (res.effect("arm[T.b]", "randomized"), res.effect("arm")["arm[T.b]"]):
        assert effect.balance.loc["x1", "before"] == pytest.approx(expected)
        assert "arm[T.c]" not in effect.balance.index
    assert "adaptive and randomized are both least squares" in words(effect.report())


def test_of_many_terms_the_largest_have_a_step(undrawn):
    effect = fit("y ~ unpen(D) + x1:x12").effect(method="selection")
    terms = [f"x{j}" for j in range(1, 13)]
    sizes = effect.ovb(terms).params.drop("remainder").abs()
    largest = list(sizes[sizes > 0].nlargest(8).index)
    steps = numbers(effect.report(terms), "Stability")
    assert list(steps) == ["no controls", *(f"+ {x}" for x in largest), "+ other controls"]
    assert steps["+ other controls"][0] == effect.estimate


def test_a_mistake_of_the_users_is_no_reason_to_leave_out(undrawn):
    effect = fit(TALL).effect(method="randomized")
    for arguments in ({"groups": {"a": "x1 + nope"}}, {"benchmark": "nope"}):
        with pytest.raises(FormulaError, match="nope"):
            effect.report(**arguments)
    for arguments in ({"alpha": 5}, {"title": 3}):
        with pytest.raises(OptionError, match=next(iter(arguments))):
            effect.report(**arguments)
    with pytest.raises(OptionError, match="benchmark, and has no report"):
        fit(TALL).effects()["fit"].report()
    assert "1x x1" in numbers(effect.report(benchmark="x1"), "Sensitivity", 1)


def test_a_saved_report_needs_no_other_file_and_keeps_names_as_text(tmp_path):
    name = "<script>$a & b"
    df = data().rename(columns={"D": name})
    effect = hdols(f"y ~ unpen(`{name}`) + x1:x4", df).effect(method="selection")
    report = pickle.loads(pickle.dumps(effect.report({"</p>": "x1"})))
    assert not plt.get_fignums()
    page = report.save(tmp_path / "r.html").read_text("utf-8")
    images = re.findall(r'src="data:image/png;base64,([^"]*)"', page)
    assert len(images) == page.count("src=") == 6 and "href" not in page and "<script" not in page
    assert all(base64.b64decode(image).startswith(b"\x89PNG") for image in images)
    document = docx.Document(report.save(tmp_path / "r.docx"))
    lines = [paragraph.text for paragraph in document.paragraphs]
    assert lines[0] == f"The effect of {name} on y" and report.paragraph in lines
    assert len(document.inline_shapes) == 6 and len(document.tables) == page.count("<table")
    with pytest.raises(OptionError, match="one of '.html', '.docx'"):
        report.save(tmp_path / "r.pdf")


def test_without_matplotlib_only_the_plots_are_left_out(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    report = fit(TALL).effect(method="selection").report()
    assert list(report.left_out) == ["Plots"] and "pip install" in report.left_out["Plots"]
    assert "<img" not in report.as_html() and "Balance" in headings(report)
