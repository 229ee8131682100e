"""Results as text, HTML, LaTeX, Markdown and plots, and side by side in `compare()`."""
