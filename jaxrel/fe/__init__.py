"""Meshes, stress fields and one reader for each FE result format."""
