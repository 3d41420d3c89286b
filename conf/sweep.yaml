# docs/study.md describes every setting.
defaults:
  - _self_
  - experiment: null
  - resources: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

X: 5  # states
Y: 5  # symbols
N: 1e5  # transitions: one size, or a list
trials: 100
seed: 0
methods: [MM, 2S, EM, EM-MM, EM-True]  # also 2S-bare, fit, Windows, fit_robust, ignore
system: paper  # paper, noisy or own
metrics: []  # beside the RMSE
# Those three also take a function of yours by its dotted name, such as mine.spectral.
method_options: {}  # such as +method_options.2S.steps=2
system_options: {}  # the built-in systems have noise and pace, which are 1 by default
metric_options: {}
reference: null  # the method that the others' errors are divided by
transition: null  # the matrices of system=own
sensor: null
initial: null
persistence: 0  # above 0, such as 0.8, the sensor errs in runs
labelled: 5000  # steps that fit_robust is calibrated on; with 0 it gets the matrix alone
em_tolerance: 1e-3  # gain in log-likelihood below which EM stops
em_max_iterations: 5000
window: null  # of the method Windows
check_theory: false  # adds the Cramér-Rao bound and the intervals' coverage

device: auto
memory_gb: 1
batch: null  # most trials in a batch; 1 times each trial on its own
shards: 1
shard: 0
out: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}

hydra:
  # The study keeps its own records, and creates nothing until its settings are checked.
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}/launcher
    subdir: .
  job:
    name: khmm-sweep
    chdir: false
  help:
    app_name: khmm-sweep
    header: |
      Compare estimators of a transition matrix over many simulated trials.
      Example: khmm-sweep X=5 Y=5 N=[1e3,1e4,1e5] trials=100 out=outputs/sizes
