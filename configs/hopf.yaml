# One model for an oscillator at several values of mu, on both sides of its Hopf point.
data:
  class_path: lran_lightning.datamodules.Hopf
model:
  dynamics: normal_form
trainer:
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
