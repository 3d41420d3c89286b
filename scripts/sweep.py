"""Run a study: python scripts/sweep.py X=5 Y=5 N=1e5"""

from khmm_torch.study.command import main

if __name__ == "__main__":
    main()
