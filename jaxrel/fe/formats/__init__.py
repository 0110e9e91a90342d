"""One module for each file format. Each has a function `read(path)` that returns a `Source`."""
