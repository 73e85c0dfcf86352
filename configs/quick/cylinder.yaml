# A first look: ../cylinder.yaml, cut to what passes the error of the paper's recipe.
data:
  class_path: lran_lightning.datamodules.Cylinder
  init_args:
    horizon: 20
    delays: 2
    pod_rank: 200
    batch_size: 16
model:
  latent_dim: 5
  encoder:
    class_path: lran_lightning.MLPEncoder
    init_args: {widths: [48, 48], activation: silu}
  decoder:
    class_path: lran_lightning.MLPDecoder
    init_args: {widths: [48, 48], activation: silu}
  optimizer:
    class_path: lran_lightning.SOAP
    init_args: {lr: 0.01, weight_decay: 0.0, precondition_frequency: 10}
  average: 20
trainer:
  max_steps: 1000
  val_check_interval: 500
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
