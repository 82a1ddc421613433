"""The export folder: writing it, opening it, and updating the registers of what was built from it."""
