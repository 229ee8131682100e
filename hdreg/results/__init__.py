"""The labels, summary and plots of `HDOLSResults`. Its statistics are computed elsewhere.

Start with results.py, which takes further methods from the three *_methods.py modules. summary.py
and notes.py write its summary, and column.py its column in `compare()`. panels.py has what
serves a panel. outcomes.py holds the fits of several responses.
"""
