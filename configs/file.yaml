# What `lran train FILE` runs.
data:
  class_path: lran_lightning.datamodules.FileDataModule
trainer:
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
