# @package hydra.launcher
# One GPU per job. Set the partition with hydra.launcher.partition=NAME.
gpus_per_node: 1
cpus_per_task: 4
mem_gb: 16
timeout_min: 240
# A job that is pre-empted or runs out of time is queued again, and goes on from its stored batches.
max_num_timeout: 20
