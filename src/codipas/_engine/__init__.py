"""How rounds are played: one run at a time in Python, or many at once in compiled code."""
