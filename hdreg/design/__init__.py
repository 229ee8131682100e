"""Terms and rows to y, W and T, held with their names as a Sample.

Start with `sample.py`. `from_formula.py` and `from_arrays.py` make a Sample, `instruments.py` adds
instruments to it, and `new_rows.py` builds new data in the same way. Behind a formula stands the
`ModelSpec` of `spec.py`, whose terms `planner.py` groups into the `pieces.py` that build columns.
`row_options.py` reads the weights, the clusters and the time.
"""
