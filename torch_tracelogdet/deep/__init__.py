"""A deep GP in plain torch: its layers, the model, its training and its calibration. `nn` exports them."""
