"""What every method stands on. docs/contributing.md has a map."""
