"""Lanes of runs, their machine code, their random streams, and the cache of that code."""
