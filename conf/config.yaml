defaults:
  - _self_
  - optimizer: adam
  - trainer: default
  - data: gaussian
  - experiment: null
  - override hydra/help: keys
  - override hydra/job_logging: stdout

N: 16 # The size of a value.
L: 1 # The number of pairs in a bundle.
N_c: ${N} # The size of a bundle: a number, or a multiple of N such as 2N.
N_b: null # The size of a key, written as N_c is. null means N, or the size of data.keys.
sides: both # a or b trains only for recovering values, or only for keys.
noise: 0 # The variance of Gaussian noise on the bundle, as a share of its mean power.
seed: 0

method: sgd # or fixed_point
solver: fast # for fixed_point: fast, exact or joint
loss: sampled # or exact
# grid or bundles. null means grid, unless batch_size, optimizer.lr or data=vectors is set.
batches: null
tied: false # true uses one tensor for P, Q and R. QR uses one for Q and R.
block: null # The block size of a block-diagonal layer. null gives a dense layer.

steps: null # null chooses it from N, N_c and L.
batch_size: null # null chooses it from N, N_c and L.
checkpoint_every: null # In steps. null means a tenth of the run, and at most 1,000.

init: null # A layer file to start from.
module: null # A subclass of BindingModule, such as my_package.Mine.
resume: null # The directory of a run or of a sweep.

hydra:
  # The microseconds give runs that start in the same second different directories.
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
