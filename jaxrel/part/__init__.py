"""A part under its duty, and the assessment that every damage law shares."""
