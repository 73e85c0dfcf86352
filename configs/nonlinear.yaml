# A nonlinear latent step with every part named: lran train --config nonlinear
# model.dynamics: nonlinear chooses the same parts, and their sizes, for any data.
data:
  class_path: lran_lightning.datamodules.ForcedDuffing
  init_args: {count: 2000}
model:
  dynamics: nonlinear
  latent_dim: 2
  encoder: lran_lightning.ProjectedEncoder
  decoder: lran_lightning.SnapshotDecoder
  operator:
    class_path: lran_lightning.NonlinearOperator
    init_args: {degree: 5}
  loss: lran_lightning.FreeRunLoss
  optimizer: lran_lightning.GaussNewton
  windows: lran_lightning.GrowingWindows
trainer:
  max_steps: 50
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
