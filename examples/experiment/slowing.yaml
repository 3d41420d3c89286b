# @package _global_
# The study of examples/longer_lags.py.
X: 3
Y: 3
methods: [MM, 2S, fit, examples.longer_lags.lagged]
method_options:
  examples.longer_lags.lagged:
    lags: 8
metrics: [examples.longer_lags.stay_error]
reference: fit

hydra:
  sweeper:
    params:
      +system_options.pace: 1, 0.3, 0.1, 0.03, 0.01
