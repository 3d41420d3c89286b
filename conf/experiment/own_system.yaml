# @package _global_
# How many samples does this sensor need? Copy this file and put in your own matrices.
system: own
transition:
  - [0.90, 0.08, 0.02]
  - [0.10, 0.80, 0.10]
  - [0.05, 0.15, 0.80]
sensor:
  - [0.85, 0.10, 0.05]
  - [0.15, 0.70, 0.15]
  - [0.05, 0.15, 0.80]
N: [3e2, 1e3, 3e3, 1e4, 3e4, 1e5]
methods: [MM, 2S, fit]
check_theory: true
