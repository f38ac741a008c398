# Unrolled robust PCA: a matrix of rank 3, with a tenth of its entries corrupted. Neither the rank
# nor the number of outliers limits the answer; they only start it, and describe the training data.
seed_everything: 0
trainer:
  max_epochs: 3
  default_root_dir: runs/robust_pca
model:
  solver:
    class: DST
    iterations: 10
    learnable: true
    problem:
      components:
        low_rank: {class: priors.LowRank, shape: [40, 40], rank: 3}
        outliers:
          class: priors.Sparse
          basis: {class: bases.Identity, shape: [40, 40]}
          k: 160
          shrinkage: learnable
  network_learning_rate: 0.03
data:
  class_path: SyntheticData
  init_args:
    batch_size: 16
