# Duffing with known eigenvalues.
data:
  class_path: lran_lightning.datamodules.Duffing
model:
  latent_dim: 3
  operator:
    class_path: lran_lightning.DenseOperator
    init_args:
      fixed_continuous: [0.0, -0.25+1.3919410907075054j]  # (-1 + sqrt(31) i) / 4
trainer:
  max_steps: 4000
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
