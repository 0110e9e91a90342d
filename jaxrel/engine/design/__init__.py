"""The best design that meets a reliability target."""
