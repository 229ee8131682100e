"""Instrumental variables: the four methods of `hdiv`, their cautions, and its results.

Start with `methods.py`, which runs a method on an `IVModel` (`model.py`) and gets an `IVEstimate`
(`estimate.py`). The methods are in `two_stage.py`, `jackknife.py`, `adaptive.py` and
`selection.py`. Each has a test that holds with weak instruments, and `sets.py` turns such a test
into a confidence set. `results.py` has what users see.
"""
