"""Three published PEtab problems, fitted with no start, beside pyPESTO with AMICI and Fides.

EPISWEEP_TEST_DATA must name the folder that holds petab/problems. The petab library cannot be installed
beside Hydra, so PYPESTO_PYTHON must name the Python of another environment, with amici, fides, petab and
pypesto. Times are CPU seconds on one thread, without compilation.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

STARTS = 20


def theirs(path: str) -> None:
    import numpy as np
    import pypesto.optimize
    import pypesto.petab

    problem = pypesto.petab.PetabImporter.from_yaml(path).create_problem(verbose=False)
    np.random.seed(0)
    optimiser = pypesto.optimize.FidesOptimizer(options={"maxiter": 500, "maxtime": 8}, verbose=0)
    began = time.process_time()
    result = pypesto.optimize.minimize(problem, optimiser, n_starts=STARTS, progress_bar=False)
    values = result.optimize_result.fval
    print(json.dumps([values[0], time.process_time() - began, sum(v < values[0] + 0.1 for v in values)]))


def ours(path: Path) -> tuple[float, float]:
    import dataclasses

    import numpy as np
    from _common import replicate_problems

    import episweep

    (problem,) = replicate_problems(1, f"petab={path}")
    problem, estimator = (
        dataclasses.replace(problem, start={}),
        episweep.create_estimator("mle", intervals="wald"),
    )
    with np.errstate(all="ignore"):
        for _ in range(2):  # The first run compiles.
            began = time.process_time()
            found = estimator.fit(problem, np.random.default_rng(0))
    return -found.diagnostics["log_likelihood"], time.process_time() - began


if __name__ == "__main__" and sys.argv[1:]:
    theirs(sys.argv[1])
elif __name__ == "__main__" and (folder := os.environ.get("EPISWEEP_TEST_DATA")):
    for name in ("Bertozzi", "Rahman", "Okuonghae"):
        (file,) = Path(folder).absolute().glob(f"petab/problems/{name}*/*.yaml")
        print("{}: ours {:.2f} in {:.2f} s".format(name, *ours(file)), flush=True)
        if python := os.environ.get("PYPESTO_PYTHON"):
            with tempfile.TemporaryDirectory() as scratch:
                command = [python, str(Path(__file__).absolute()), str(file)]
                said = subprocess.run(
                    command, cwd=scratch, check=True, stdout=subprocess.PIPE, text=True
                ).stdout
            print(
                "  pyPESTO {:.2f} in {:.1f} s, from {} of its starts".format(
                    *json.loads(said.splitlines()[-1])
                )
            )
