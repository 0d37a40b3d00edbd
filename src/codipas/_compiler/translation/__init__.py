"""Turns a rule into LLVM instructions that do what Python would, or says why it cannot.

Numba reads the bytecode. Everything after that is here, so a rule can reach only what is listed.
"""
