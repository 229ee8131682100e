"""Models side by side, as journals print them.

Start with compare.py. models.py turns each result into a `Column`, with foreign.py for those of
other packages. terms.py chooses the coefficients and labels.py renames them, by the parts that
names.py finds in a name. coefficients.py writes their rows, and statistics.py those under them.
"""
