"""Text to terms: formulas and hypotheses. Nothing here builds a matrix.

A formula passes through `syntax.py`, which parses it into a tree, and `expansion.py`, which reads
the tree against the columns' names and gives the sets of `terms.py`. Start there. Python code in a
term, such as np.log(x), is compiled by `binding.py` and run by `expressions.py`. `hypotheses.py`
reads the text of a test. The user's side of all this is docs/formulas.md.
"""
