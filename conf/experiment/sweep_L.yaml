# @package _global_
N: ${oc.select:data._N,48} # 48, except that with data=vectors the file decides N.

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      L: 1,2,3,4,5
