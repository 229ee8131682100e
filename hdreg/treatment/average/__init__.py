"""The ATE and the ATT of a binary treatment, whose effect may vary with the controls.

Start with methods.py, which chooses the route, and target.py, which has the rows to average. With
few controls, least_squares.py fits each of the arms.py on its covariates.py, or pools them with
interactions.py. With many, adaptive.py takes the interactions' posterior from shrinkage.py.
See docs/methods.md, "Average effects".
"""
