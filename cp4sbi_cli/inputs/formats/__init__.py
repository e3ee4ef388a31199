"""One module per file format; each shows a file as a tree of variables."""
