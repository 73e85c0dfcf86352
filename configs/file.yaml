# What `lran train FILE` runs.
data:
  class_path: lran_lightning.datamodules.FileDataModule
model:
  dynamics: auto
trainer:
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
