"""A fit joined to its sample and options: what every later statistic starts from.

Start with estimation.py. options.py checks the user's options, and fitting.py chooses the ridge.
terms.py finds coefficients by name, display.py says which to show, and goodness.py has R2 and the
other measures of fit.
"""
