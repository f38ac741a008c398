"""What each method of demix asks of a GPU: python benchmarks/launches.py

It needs a CUDA build of torch, but no GPU: the tests' stand-in counts. A launch is one call of an
ATen operation or one replay, and a wait is one that the host cannot go on without.
"""

import sys
import warnings
from pathlib import Path

from common import header, row

import torchdemix as tdx

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

if __name__ == "__main__":
    from cuda_graphs import GraphGpu
    from plan_examples import EXAMPLES

    warnings.simplefilter("ignore")
    header("problem", "launches", "waits", "launches in a later call", "waits")
    for name, make in EXAMPLES.items():
        problem, y = make()
        with GraphGpu(backward=True) as gpu:
            problem, y, counts = problem.to(gpu.device), y.to(gpu.device), []
            for graph in False, True, True:
                gpu.launches.clear()
                gpu.syncs.clear()
                gpu.replays = 0
                tdx.demix(problem, y, graph=graph)
                counts.append((f"{gpu.launches.total() + gpu.replays:,}", gpu.syncs.total()))
        row(name, *counts[0], *counts[-1])
