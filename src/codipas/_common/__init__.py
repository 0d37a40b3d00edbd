"""Code that every package shares: validation, atomic files, labels and report tables."""
