app_name: torch-vsa-train
header: ""
footer: ""
template: |-
  Learns a quadratic binding P, Q, R.   Usage: torch-vsa-train [-m] [KEY=VALUE ...]

    N=16  L=1  N_c=N  seed=0     vector size, pairs per bundle, bundle size (or 2N), random seed
    N_b=N  sides=both|a|b        key size; which errors to minimise: a is the value, b the key
    noise=0                      noise on the bundle, as a share of the bundle's mean power
    method=sgd|fixed_point       gradient descent, or the paper's solver (solver=fast|exact|joint)
    loss=sampled|exact           fresh random pairs, or the closed-form error
    batches=grid|bundles         pair every sampled value with every key, or sample whole bundles
    tied=true|QR  block=8        one tensor for P, Q and R, or for Q and R; block-diagonal tensors
    optimizer=adam|sgd           optimizer.lr=RATE sets the peak learning rate
    steps=  batch_size=          by default, these and the learning rate depend on N, N_c and L
    init=binding.pt              starts from a saved layer
    module=my_package.Mine       trains a BindingModule subclass; +module_args.X=... is an argument
    data=vectors data.path=FILE  values from the rows of a NumPy, torch, safetensors or text file;
                                 data.keys=FILE for keys, data.name=NAME to pick one matrix
    trainer=default|gpu|ddp      trainer.logger=csv; +trainer.X=... passes an option to Lightning
    resume=DIRECTORY             continues a run (checkpoint_every=STEPS), or finishes a sweep
    hydra.run.dir=DIRECTORY      for binding.pt, result.json and the plots (default: outputs/...)

  Sweeps end with summary.csv and summary.png:
    -m N=8,16 L=1,3              every combination; hydra/launcher=joblib runs them in parallel
    experiment=sweep_N|sweep_L|sweep_N_c

  --cfg job prints the whole config. --hydra-help lists Hydra's own flags.
