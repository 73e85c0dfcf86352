# What `lran train --data CLASS` runs.
trainer:
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
