"""Measure speed, accuracy and memory beside hmmlearn: python scripts/benchmark.py device=cpu"""

import sys
from pathlib import Path

if __name__ == "__main__":
    # The benchmark is in the clone and not in the wheel.
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from benchmarks.command import main

    main()
