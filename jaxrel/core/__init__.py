"""Problems, results, errors and file access."""
