"""The values that each option takes, as types. `typing.get_args` lists them at run time."""

from typing import Literal

MissingPolicy = Literal["drop", "raise", "fill"]
VarianceName = Literal["full", "partial", "W", "Wc"]
CovType = Literal["nonrobust", "HC0", "HC1", "HC2", "HC3", "CR1", "CR2", "CR3", "HAC", "cluster"]
WeightType = Literal["precision", "sampling"]
WildWeights = Literal["rademacher", "webb"]
RidgeRule = Literal["loo", "backtest"]

EffectMethod = Literal["adaptive", "selection", "randomized"]
EffectsRow = Literal[EffectMethod, "fit", "no controls"]
Estimand = Literal["ate", "att"]
Adjustment = Literal["holm", "fdr"]
Shown = Literal["se", "ci", "t", "p"]

IVMethod = Literal["2sls", "jackknife", "adaptive", "selection"]
Selected = Literal["both", "controls", "instruments"]

SynthMethodName = Literal["ridge", "interpolator", "sdid", "sc", "did"]
SynthInference = Literal["auto", "sandwich"]
CovariateModel = Literal["normal", "spiked", "geometric"]
