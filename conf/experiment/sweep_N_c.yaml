# @package _global_
N: ${oc.select:data._N,48} # 48, except that with data=vectors the file decides N.
L: 3

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      N_c: 24,48,72,96
