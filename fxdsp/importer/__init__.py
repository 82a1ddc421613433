"""Users' own recordings: reading them, and aligning them with what was sent."""
