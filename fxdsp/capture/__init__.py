"""Received samples, sent symbols, and how a result is measured against them."""
