"""The fixed-point design, its quantizer and its integer engines."""
