"""Small numerical tools on plain arrays, which know nothing of regression.

Start with arrays.py, which names the types, and rounding.py, which has the tolerances. blas.py has
dense products and factorizations, rank.py finds independent columns, and groups.py works on
clusters and factors. The other modules each hold one method.
"""
