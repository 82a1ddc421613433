"""Reading the link from a capture: its total dispersion, then each span's dispersion and power."""
