"""Jobs of many runs: compiled or in Python, shared among workers, and saved as they go."""
