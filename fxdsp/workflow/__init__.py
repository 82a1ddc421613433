"""What spans several layers: the run folder, the choice of engine, and models from other tools."""
