"""All that knows sbi: its pickles, reading its objects, and running them as they are."""
