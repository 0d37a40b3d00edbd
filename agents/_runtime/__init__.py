"""A seated learner: its memory, its compiled round, and one run of it or many."""
