"""The solvers: from the penalized W and the free T to a `Factorization`, on arrays alone.

Start with factorization.py, which has the notation and the interface, and then solve.py, which
picks among gram.py, large_columns.py, refined.py, tall_sparse.py and qr.py. free_columns.py and
absorbed.py partial out the free terms. operators.py and squares.py hold (n, n) matrices without
forming them. submodel.py and ridge_path.py vary a model without refitting it.
"""
