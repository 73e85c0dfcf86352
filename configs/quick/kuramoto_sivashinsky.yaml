# A first look: ../kuramoto_sivashinsky.yaml, cut to what passes the error of the paper's recipe.
data:
  class_path: lran_lightning.datamodules.KuramotoSivashinsky
  init_args:
    horizon: 5
    delays: 2
    scaling: rms
    pod_rank: 28  # Errors still count all 128 points.
    batch_size: 80
model:
  latent_dim: 16
  encoder:
    class_path: lran_lightning.MLPEncoder
    init_args: {widths: [64, 64, 64], activation: silu}
  decoder:
    class_path: lran_lightning.MLPDecoder
    init_args: {widths: [64, 64, 64], activation: silu}
  optimizer:
    class_path: lran_lightning.SOAP
    init_args: {lr: 0.015, weight_decay: 0.0, precondition_frequency: 15}
  average: 20
trainer:
  max_steps: 460
  val_check_interval: 460
  callbacks:
    - class_path: lran_lightning.callbacks.HardWindows
      init_args: {windows: 4000}
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
      init_args:  # A quarter of the usual pairs.
        method:
          class_path: lran_lightning.Balanced
          init_args:
            method: {class_path: lran_lightning.KDMD, init_args: {pairs: 1000, landmarks: 100}}
