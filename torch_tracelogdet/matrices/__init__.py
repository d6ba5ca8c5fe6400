"""Each kind of input, behind the one interface of `base.py`."""
