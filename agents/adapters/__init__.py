"""Adapters that fit any agent or trained policy to a seat, and the checker of external agents."""
