"""The constant effect in each subgroup, from one model of all the rows.

`interacted.py` builds that model, `methods.py` estimates it, and `cautions.py` checks the
subgroups. See docs/methods.md, "Subgroups".
"""
