"""What else follows from a fit, with each statistic's mathematics and its result.

`hypotheses.py` has the t and F tests, `ovb.py` omitted-variable bias, `sensitivity.py` the effect
of an unobserved confounder, `randomization/` the randomization test, and `bias_bound.py` the
bias-aware interval. `description.py` and `figures.py` have the words and plots that show a fit.
Start with `prediction.py`, which is a short model of a result.
"""
