"""Several effects from one call: of arms or other treatments, in subgroups, and on outcomes.

`request.py` turns the call into a question for each effect, and answers them. `covariance.py` joins
their errors, and `results.py` is what users get. See docs/methods.md, "Several effects".
"""
