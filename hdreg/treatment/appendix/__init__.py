"""An effect's `report()`, which is built from the results that exist.

Start with reports.py. draft.py collects the sections, and the reasons for those that are left out.
study.py has the sections on the data and on the fit, and omitted.py those on omitted variables.
paragraph.py writes the method for a paper, and cites from references.py.
"""
