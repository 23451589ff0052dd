"""`python -m koopstream`: the `koopstream` command, which lives in the `pipeline` package above this one."""

import runpy
import sys

if __name__ == "__main__":
    # `-m` puts the working folder first on the path, where a user's own pipeline.py would shadow ours.
    if not sys.flags.safe_path:
        sys.path.append(sys.path.pop(0))
    runpy.run_module("pipeline", run_name="__main__")
