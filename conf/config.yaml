defaults:
  - _self_
  - optimizer: adam
  - trainer: default
  - data: gaussian
  - experiment: null
  - override hydra/help: keys
  - override hydra/job_logging: stdout

N: 16
L: 1
N_c: ${N} # or a multiple such as 2N
seed: 0

method: sgd # or fixed_point
solver: fast # for fixed_point: fast, exact or joint
loss: sampled # or exact
batches: null # grid or bundles. null is grid, unless batch_size or optimizer.lr is set.
tied: false
block: null

# null follows N, N_c and L.
steps: null
batch_size: null
checkpoint_every: null

init: null # A layer file to start from.
module: null # A subclass of BindingModule, such as my_package.Mine.
resume: null # The directory of a run or of a sweep.

hydra:
  # The microseconds keep runs that start together apart.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  job:
    chdir: false
  job_logging:
    root:
      level: WARNING
  callbacks:
    summary:
      _target_: torch_vsa.training._sweep.SweepWatcher
