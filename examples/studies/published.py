"""hdreg beside the figures that R's hdm, synthdid and augsynth publish, on their own data.

No PyPI package ships those data. Save them as CSV files in one folder, and run
`python examples/studies/published.py FOLDER`. A file that is not there is skipped.

    growth.csv               hdm's GrowthData
    ajr.csv                  hdm's AJR
    eminent_domain_gdp.csv   hdm's EminentDomain$logGDP, as y, d, x1, x2, ..., z1, z2, ...
    prop99.csv               synthdid's california_prop99
    kansas.csv               augsynth's kansas
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from hdreg import hdiv, hdols, hdsynth

HDM_SWEEPS = 999
HDM_PSEUDO_INVERSE = np.sqrt(np.finfo(float).eps)  # smaller relative singular values count as 0


def show(title: str, published: str, estimate: float, error: float | None = None) -> None:
    ours = f"{estimate:.4f}" + ("" if error is None else f" ({error:.4f})")
    print(f"{title:<58}{ours:>20}   published: {published}")


def growth(data: pd.DataFrame) -> None:
    effect = hdols("Outcome ~ unpen(gdpsh465) + . - intercept", data).effect(method="selection")
    show("growth, double selection", "-0.0500 (0.0158)", effect.estimate, effect.std_error)


def ajr(data: pd.DataFrame) -> None:
    controls = "(Latitude + Latitude2 + Africa + Asia + Namer + Samer)**2"
    formula = f"GDP ~ [Exprop ~ logMort] + {controls}"
    iv = hdiv(formula, data, method="selection", select="controls")
    show("colonial origins, 'controls'", "0.8450 (0.2699)", iv.params.item(), iv.bse.item())


def fitted(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    return X @ np.linalg.lstsq(X, y, rcond=None)[0]


def descend(X: np.ndarray, y: np.ndarray, penalties: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The lasso by coordinate descent, which hdm stops whether or not it has converged."""
    gram, products, beta = X.T @ X, X.T @ y, start.copy()
    for _ in range(HDM_SWEEPS):
        before = beta.copy()
        for j in range(len(beta)):
            own = products[j] - gram[j] @ beta + gram[j, j] * beta[j]
            beta[j] = np.sign(own) * max(abs(own) - penalties[j], 0) / gram[j, j]
        if np.abs(beta - before).sum() < 1e-5:
            break
    return beta


def stopped_lasso(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The fit of the post-lasso in docs/methods.md, with that descent for the exact solution."""
    level = 1.1 * stats.norm.isf(0.1 / np.log(len(y)) / (2 * X.shape[1]))
    X = X[:, np.ptp(X, axis=0) > 0]
    X, centred = X - X.mean(axis=0), y - y.mean()
    five = np.argsort(-np.abs(centred @ X) / np.linalg.norm(X, axis=0))[:5]
    start = np.zeros(X.shape[1])
    start[five] = np.linalg.lstsq(X[:, five], centred, rcond=None)[0]
    residual, spread = centred - X @ start, centred.std(ddof=1)
    for share in [0.5] + [1] * 14:
        penalties = share * level * np.sqrt(residual**2 @ X**2)
        selected = np.abs(descend(X, centred, penalties, start)) >= 1e-6
        residual = centred - fitted(X[:, selected], centred)
        if not selected.any() or abs(residual.std(ddof=1) - spread) < 1e-5:
            break
        spread = residual.std(ddof=1)
    return y - residual


def with_hdms_shortcuts(y: np.ndarray, d: np.ndarray, X: np.ndarray, Z: np.ndarray) -> None:
    """The two estimators again, to show that these shortcuts are the whole difference."""
    first_stage = stopped_lasso(np.hstack([Z, X]), d)
    instruments, regressors = np.column_stack([first_stage, X]), np.column_stack([d, X])
    crossed = instruments.T @ regressors
    inverse = np.linalg.pinv(crossed, HDM_PSEUDO_INVERSE)
    coefficients = inverse @ (instruments.T @ y)
    residual = y - regressors @ coefficients
    values = np.linalg.svd(crossed, compute_uv=False)
    title = f"  with a pseudo-inverse that keeps {np.sum(values > HDM_PSEUDO_INVERSE * values[0])}"
    # hdm's sandwich has the transpose of that inverse, which matters only if it is truncated.
    estimate, error = coefficients[0], np.linalg.norm(instruments @ inverse[:, 0] * residual)
    show(f"{title} of {len(values)} dimensions", "0.4146 (0.2902)", estimate, error)

    of_controls = stopped_lasso(X, first_stage)
    z, d, y = first_stage - of_controls, d - of_controls, y - stopped_lasso(X, y)
    estimate = z @ y / (z @ d)
    error = np.linalg.norm(z * (y - estimate * d)) / abs(z @ d)
    show("  with a lasso that stops early", "-0.0238 (0.1285)", estimate, error)


def eminent_domain_gdp(data: pd.DataFrame) -> None:
    """As in hdm's vignette, only the columns with a mean above 0.05 are used."""
    X, Z = (data.filter(regex=rf"^{stem}\d").loc[:, lambda x: x.mean() > 0.05] for stem in "xz")
    formula = f"y ~ [d ~ {' + '.join(Z)}] + {' + '.join(X)}"
    for select, published in (("instruments", "0.4146 (0.2902)"), ("both", "-0.0238 (0.1285)")):
        iv = hdiv(formula, data, method="selection", select=select)
        show(f"eminent domain, {select!r}", published, iv.params.item(), iv.bse.item())
    with_hdms_shortcuts(*(part.to_numpy() for part in (data["y"], data["d"], X, Z)))


def prop99(data: pd.DataFrame) -> None:
    published = {"sdid": "-15.6038", "sc": "-19.6197", "did": "-27.3491"}
    for method in (*published, "ridge", "interpolator"):
        sy = hdsynth("PacksPerCapita ~ treated | State + Year", data, method=method)
        show(f"Proposition 99, {method!r}", published.get(method, "-"), sy.estimate, sy.std_error)


def kansas(data: pd.DataFrame) -> None:
    sy = hdsynth("lngdpcapita ~ treated | state + year_qtr", data, method="sc")
    show("Kansas, 'sc'", "-0.0294", sy.estimate)


STUDIES: list[Callable[[pd.DataFrame], None]] = [growth, ajr, eminent_domain_gdp, prop99, kansas]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.filterwarnings("ignore", ".*absorbed|.*Left out")
    for study in STUDIES:
        path = folder / f"{study.__name__}.csv"
        if path.exists():
            study(pd.read_csv(path, sep=None, engine="python"))
        else:
            print(f"{path.name} is not in {folder}")
