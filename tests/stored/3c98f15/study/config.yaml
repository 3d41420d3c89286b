X: 2
'Y': 3
'N': 400
trials: 2
seed: 3
methods:
- MM
- 2S
- EM
- fit
system: paper
transition: null
sensor: null
initial: null
em_tolerance: 0.001
em_max_iterations: 5000
window: null
check_theory: false
device: auto
memory_gb: 1
batch: null
shards: 1
shard: 0
out: study
environment:
  device: cpu
  hardware: x86_64
  threads: 2
  versions:
    python: 3.11.7
    khmm_torch: 0.1.0
    torch: 2.13.0+cpu
    numpy: 2.4.6
    numba: 0.68.1
    cvxpy: 1.9.4
    cvxpylayers: 1.2.0
    hydra-core: 1.3.8
