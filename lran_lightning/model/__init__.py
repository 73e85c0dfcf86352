"""The fitted model: forecasts, analysis, its file and ONNX."""
