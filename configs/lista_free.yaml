# LISTA with free weights on the usual benchmark of learnt sparse recovery.
seed_everything: 0
trainer:
  max_epochs: 6
  default_root_dir: runs/lista_free
model:
  solver:
    class: LISTA
    weights: free
    iterations: 16
    problem:
      components:
        x: {class: priors.Sparse, basis: {class: bases.Identity, shape: 500}}
      operator: {class: operators.Gaussian, shape: 500, m: 250, unit_columns: true}
data:
  class_path: SyntheticData
  init_args:
    density: 0.1
    validation_batches: 32
