"""The adaptive effect: free the few strong confounders, and average over the many weak ones.

Start with model.py, which runs the five steps. clusters.py has step 1, posterior.py step 3 and
sandwich.py step 4. checks.py and blocks.py have the checks behind its cautions.
See docs/methods.md, "The adaptive effect".
"""
