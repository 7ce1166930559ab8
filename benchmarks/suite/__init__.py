"""The asv suite. With KFPDE_BENCH=small it runs only tiny sizes, to show that it still works."""

import os
import sys
from pathlib import Path

SMALL = os.environ.get("KFPDE_BENCH") == "small"

# asv imports this folder as a package of its own, from which `benchmarks` cannot be seen.
sys.path.append(str(Path(__file__).resolve().parents[2]))
