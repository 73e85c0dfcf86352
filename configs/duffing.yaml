# The paper's Duffing oscillator.
data:
  class_path: lran_lightning.datamodules.Duffing
  init_args:
    horizon: 10
    batch_size: 112
model:
  latent_dim: 3
  encoder:
    class_path: lran_lightning.MLPEncoder
    init_args: {widths: [32, 32, 32, 32, 32, 32, 32], activation: silu}
  decoder:
    class_path: lran_lightning.MLPDecoder
    init_args: {widths: [32, 32, 32, 32, 32, 32, 32], activation: silu}
  loss:
    class_path: lran_lightning.LRANLoss
    init_args: {beta: 0.4, epsilon: 0.002}  # With a beta near 0.1, the slow mode turns unstable.
  optimizer:
    class_path: lran_lightning.SOAP
    init_args: {lr: 0.02, weight_decay: 0.0, precondition_frequency: 40}
trainer:
  max_steps: 3000
  val_check_interval: 500
  callbacks:
    - class_path: lran_lightning.callbacks.HardWindows
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
