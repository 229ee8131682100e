"""Results as text, HTML, LaTeX, Markdown and plots, and side by side in `compare()`.

Start with result.py, the base of every result, and summary.py, which prints the tables of
text_table.py. cells.py and frames.py turn numbers into those. compare.py sets models side by side,
each as a `Column`, and foreign.py reads those of other packages. plots/ draws.
"""
