"""An evaluation as JSON, on the terminal, as Markdown and as a page."""
