"""One reader for each section of a problem file. `reader.py` calls them in order."""
