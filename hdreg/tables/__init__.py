"""Users' frames and arrays: their rows, names, labels, times and values.

Start with `table.py`, which reads a frame of any library as a `Table`. `rows.py`, `names.py` and
`labels.py` each hold one rule for input. `values.py` decides what a column holds, `missing.py`
which rows remain, and `calendar.py` which period a time is. Nothing here knows a formula. The
user's side of all this is docs/input.md.
"""
