"""The standard errors of estimates that are linear in y, and their degrees of freedom."""
