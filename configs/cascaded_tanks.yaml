# The cascaded tanks benchmark: lran train cascaded_tanks.csv --config cascaded_tanks
# With other column names, a start for any short record of one input and one output.
data:
  class_path: lran_lightning.datamodules.FileDataModule
  init_args:
    columns: yEst
    inputs: uEst
    test_variable: yVal
    test_inputs: uVal
    delays: 4
    horizon: 100
    batch_size: 16
    val_fraction: 0.0  # The record overflows only twice, and neither time can be spared.
model:
  latent_dim: 4
  encoder:
    class_path: lran_lightning.MLPEncoder
    init_args: {widths: [16, 16]}
  decoder:
    class_path: lran_lightning.MLPDecoder
    init_args: {widths: [16, 16]}
  operator:
    class_path: lran_lightning.DenseOperator
    init_args: {bilinear: true}
  loss:
    class_path: lran_lightning.LRANLoss
    init_args: {beta: 0.1, epsilon: 10.0}  # So large an epsilon makes the errors absolute.
trainer:
  max_steps: 1000
  callbacks:
    - class_path: lran_lightning.callbacks.SpectrumLogger
    - class_path: lran_lightning.callbacks.KDMDBaseline
