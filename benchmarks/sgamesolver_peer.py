"""Times sGameSolver, in an environment of its own: sgamesolver_peer.py GAME.npz METHOD

It prints the seconds that the method took, after the game was built, or "inf" if it failed.
"""

import sys
import time

import numpy as np
import sgamesolver

arrays = np.load(sys.argv[1])
game = sgamesolver.SGame(list(arrays["payoffs"]), list(arrays["moves"]), float(arrays["discount"]))
started = time.perf_counter()
homotopy = getattr(sgamesolver.homotopy, sys.argv[2])(game)
homotopy.solver_setup()
homotopy.solver.verbose = 0
homotopy.solve()
print(np.inf if homotopy.equilibrium is None else time.perf_counter() - started)
