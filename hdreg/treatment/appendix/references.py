"""The works that a report's paragraph on the method may cite."""

from __future__ import annotations

from typing import NamedTuple


class Work(NamedTuple):
    """A publication, as a text names it and as a list of references has it."""

    names: str
    year: int
    authors: str
    source: str  # its title, and where it appeared

    @property
    def entry(self) -> str:
        """Its line in a list of references."""
        return f"{self.authors} ({self.year}). {self.source}."


INTERPOLATOR = Work(
    "Yang and Shen",
    2024,
    "Yang, L. and Shen, D.",
    "Algebraic and statistical properties of the partially regularized ordinary least squares "
    "interpolator. arXiv:2411.06593",
)
DOUBLE_SELECTION = Work(
    "Belloni, Chernozhukov and Hansen",
    2014,
    "Belloni, A., Chernozhukov, V. and Hansen, C.",
    "Inference on treatment effects after selection among high-dimensional controls. Review of "
    "Economic Studies 81(2), 608-650",
)
LOOP = Work(
    "Wu and Gagnon-Bartsch",
    2018,
    "Wu, E. and Gagnon-Bartsch, J. A.",
    "The LOOP estimator: adjusting for covariates in randomized experiments. Evaluation Review "
    "42(4), 458-488",
)
REGRESSION_ADJUSTMENT = Work(
    "Lin",
    2013,
    "Lin, W.",
    "Agnostic notes on regression adjustments to experimental data: reexamining Freedman's "
    "critique. Annals of Applied Statistics 7(1), 295-318",
)
IMPUTATION = Work(
    "Borusyak, Jaravel and Spiess",
    2024,
    "Borusyak, K., Jaravel, X. and Spiess, J.",
    "Revisiting event-study designs: robust and efficient estimation. Review of Economic Studies "
    "91(6), 3253-3285",
)
DEGREES_OF_FREEDOM = Work(
    "Bell and McCaffrey",
    2002,
    "Bell, R. M. and McCaffrey, D. F.",
    "Bias reduction in standard errors for linear regression with multi-stage samples. Survey "
    "Methodology 28(2), 169-181",
)
DECOMPOSITION = Work(
    "Gelbach",
    2016,
    "Gelbach, J. B.",
    "When do covariates matter? And which ones, and how much? Journal of Labor Economics 34(2), "
    "509-543",
)
SENSITIVITY = Work(
    "Cinelli and Hazlett",
    2020,
    "Cinelli, C. and Hazlett, C.",
    "Making sense of sensitivity: extending omitted variable bias. Journal of the Royal "
    "Statistical Society, Series B 82(1), 39-67",
)
SHIFTED_INTERVAL = Work(
    "Chernozhukov et al.",
    2022,
    "Chernozhukov, V., Cinelli, C., Newey, W., Sharma, A. and Syrgkanis, V.",
    "Long story short: omitted variable bias in causal machine learning. NBER Working Paper 30302",
)
LAG_AUGMENTATION = Work(
    "Montiel Olea and Plagborg-Møller",
    2021,
    "Montiel Olea, J. L. and Plagborg-Møller, M.",
    "Local projection inference is simpler and more robust than you think. Econometrica 89(4), "
    "1789-1823",
)
SIMULTANEOUS_BANDS = Work(
    "Montiel Olea and Plagborg-Møller",
    2019,
    "Montiel Olea, J. L. and Plagborg-Møller, M.",
    "Simultaneous confidence bands: theory, implementation, and an application to SVARs. Journal "
    "of Applied Econometrics 34(1), 1-17",
)
