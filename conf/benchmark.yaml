# docs/performance.md describes the cases.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# Also: calls, windows, stream, shapes, files, compile, passes, gaps, baseline, scorers, fields,
# sensors, flag, visits, coverage, panels, waits, gpu.
cases: [speed, counts, states, threads, scaling, gradients, study]
device: cpu
scale: 1  # below 1, a quick look with fewer trials and steps
baseline: null  # another checkout, for the case of that name
out: outputs/benchmark_${now:%Y-%m-%d_%H-%M-%S}

hydra:
  output_subdir: null
  run:
    dir: .
  job:
    chdir: false
