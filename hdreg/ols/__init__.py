"""Yang and Shen's paper and nothing else: the fit, LOO, the four variances, Cochran's formula.

Start with fit.py. loo.py has the leave-one-out (LOO) residuals, variance.py the estimates of the
noise variance, and cochran.py the omitted-variable formula. response.py and scores.py hold what
they share. The matrices P, N and A are defined in linalg/factorization.py.
"""
