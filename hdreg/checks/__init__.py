"""The checks on a fit that several results share, each of which yields a caution if it fires.

Start with `fit.py`, which lists a fit's checks. `coefficients.py` judges a coefficient and its
standard error. `balance.py` and `predictability.py` look for confounding, `serial.py` for serial
dependence, `adoption.py` for staggered adoption, and `interacted.py` for interactions.
"""
