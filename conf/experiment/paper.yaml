# @package _global_
N: [1e3, 5e3, 1e4, 5e4, 1e5, 5e5]
methods: [MM, 2S, 2S-bare, fit, EM, EM-MM, EM-True]
check_theory: true
