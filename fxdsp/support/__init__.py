"""Plumbing that knows nothing of receivers: files, errors, threads, progress, plots and vectors."""
