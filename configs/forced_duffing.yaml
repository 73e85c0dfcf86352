# Duffing with a control input.
data:
  class_path: lran_lightning.datamodules.ForcedDuffing
model:
  latent_dim: 8
  operator:
    class_path: lran_lightning.DenseOperator
    init_args: {bilinear: true}
trainer:
  max_steps: 4000
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
