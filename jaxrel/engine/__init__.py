"""What every method stands on. Users call none of it."""
