"""Reliability methods. They know nothing about models."""
