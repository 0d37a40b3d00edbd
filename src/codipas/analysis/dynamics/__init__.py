"""Learning without its noise: ODEs, their explicit solutions, and the mean field."""
