"""Yang and Shen's paper and nothing else: the fit, LOO, the four variances, Cochran's formula."""
