# One model of the wake across Reynolds numbers. The report shows the onset of shedding.
data:
  class_path: lran_lightning.datamodules.CylinderSweep
model:
  dynamics: normal_form
trainer:
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
