# A Slurm job array, with one task for each job of the sweep.
defaults:
  - submitit_slurm

partition: null
cpus_per_task: 2  # a job trains this many runs at a time
mem_gb: 4
array_parallelism: 64
# Shortly before its time limit, a task is put back in the queue, and goes on from its checkpoints.
timeout_min: 240
signal_delay_s: 60
max_num_timeout: 20
