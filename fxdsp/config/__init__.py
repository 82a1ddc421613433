"""What users may set: the configuration and its file, and the options of a design and an export."""
