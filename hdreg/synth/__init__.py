"""The counterfactuals of `hdsynth`: what treated units would have shown without the treatment.

Start with `gaps.py`, which says what every method yields for a `Panel` (`panel.py`), and with
`study.py`, which averages that. `imputation.py` is difference in differences. `staggered.py` runs
a synthetic control (`ridge.py`, `interpolator.py` or `convex.py`) for each cohort, and
`synthetic_gaps.py` has their variance. `results.py` has what users see.
"""
