"""The checks on a fit that several results share, each of which yields a caution if it fires.

Start with `coefficients.py`, which judges a coefficient and its standard error. `predictability.py`
tests for confounding, `serial.py` for serial dependence, `adoption.py` for staggered adoption, and
`interacted.py` for a treatment in interactions.
"""
