"""Estimators of one treatment's effect other than the interpolator, on arrays.

Each takes a `Study`, then the treatment and the outcome in the user's units.
"""
