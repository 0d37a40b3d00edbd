"""Equilibria of every kind of game. `codipas.analysis` exports the public functions."""
