# A normal form with every part named: lran train --config normal_form
# model.dynamics: normal_form chooses the same parts, and their sizes, for any data.
data:
  class_path: lran_lightning.datamodules.Pendulum
  init_args: {count: 40, snapshots: 400, damping: 0.05}
model:
  dynamics: normal_form
  latent_dim: 2
  encoder:
    class_path: lran_lightning.ProjectedEncoder
    init_args: {degree: 7}
  decoder:
    class_path: lran_lightning.SnapshotDecoder
    init_args: {degree: 7}
  operator:
    class_path: lran_lightning.NormalFormOperator
    init_args: {degree: 4, even: true}
  loss: lran_lightning.FreeRunLoss
  optimizer: lran_lightning.GaussNewton
  windows: lran_lightning.GrowingWindows
trainer:
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
