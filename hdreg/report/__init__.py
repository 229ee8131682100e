"""Text, HTML, LaTeX, Markdown and plots, from plain tables. Nothing here knows a model."""
