"""The randomization test of a constant effect, which is `ritest()`.

Start with `results.py`, which runs the test. `assignment.py` decides which rows may swap their
treatment. `statistic.py` re-draws it, and turns the draws into a p-value and an interval.
`interactions.py` finds the statistic where other columns are built from the treatment.
"""
