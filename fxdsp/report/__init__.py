"""Comparisons and their tables and plots."""
