"""The wild cluster bootstrap: `wild.py` has its draws, and `results.py` its result.

See docs/methods.md, "The wild bootstrap".
"""
