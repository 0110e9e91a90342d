"""The life of a growing crack."""
