"""The live receiver: the loops around a chain that hold a moving fibre, with no sent symbols."""
