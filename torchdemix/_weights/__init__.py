"""The shipped networks. `NAME.pt` is trained by `configs/NAME.yaml`."""
