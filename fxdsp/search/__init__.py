"""The search for the cheapest design that meets an eSNR budget."""
