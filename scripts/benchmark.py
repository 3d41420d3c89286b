"""Measure speed, accuracy and memory beside hmmlearn: python scripts/benchmark.py device=cpu"""

from khmm_torch.benchmark.command import main

if __name__ == "__main__":
    main()
