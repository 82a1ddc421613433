"""Working out the live receiver's design for a trained chain: its filters, thresholds and step sizes."""
