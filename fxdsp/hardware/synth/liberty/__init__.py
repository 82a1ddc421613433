"""Cell libraries in the Liberty format: their text, their cells' logic and tables, and which cells to use."""
