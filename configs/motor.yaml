# A motor seen through its speed alone, as a model for control.
data:
  class_path: lran_lightning.datamodules.Motor
  init_args: {max_delays: 4}
model:
  dynamics: nonlinear
trainer:
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
