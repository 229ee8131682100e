"""Results as text, tables, documents and plots.

Start with result.py, the base of every result, and summary.py. A summary holds a `Content` of the
tables in text_table.py, whose cells come from cells.py and frames.py. formats/ writes that out, and
document.py joins several in a report. comparison/ sets models side by side, each as a `Column`.
plots/ draws.
"""
