"""The standard errors of estimates that are linear in y, and their degrees of freedom.

An estimate is a'y, and is given by its row weights a. Start with `interface.py`, which says what a
covariance offers, and `table.py`, which builds one from a `cov_type`. `dependence.py` says which
rows may be correlated. `unadjusted.py` has HC0, HC1, CR1 and HAC, and `sandwich.py` has HC2, HC3,
CR2 and CR3. `wald.py` tests several estimates at once, and `trust.py` is the check on errors.
"""
