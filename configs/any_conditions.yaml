# One network for half to twice the benchmark's density, and any noise from 10 dB SNR to none.
seed_everything: 0
trainer:
  max_epochs: 6
  default_root_dir: runs/any_conditions
model:
  solver:
    class: DST
    iterations: 16
    learnable: true
    step: 0.75
    whiten: true
    problem:
      components:
        x:
          class: priors.Sparse
          basis: {class: bases.Identity, shape: 500}
          shrinkage: learnable
      operator: {class: operators.Gaussian, shape: 500, m: 250, unit_columns: true}
  network_learning_rate: 0.03
data:
  class_path: SyntheticData
  init_args:
    density: [0.04, 0.25]
    snr: [[8, 15], [8, 60], null]
    validation_batches: 12
