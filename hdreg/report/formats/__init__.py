"""A `Content` in each format. In all of them, a user's text is shown and never obeyed.

plain.py writes text and Markdown, web.py HTML, latex.py LaTeX, word.py Word, and sheets.py Excel
and CSV. saving.py puts any of them in a file.
"""
