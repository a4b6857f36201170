"""The bounds on a box, one to a folder. Each plugs into the loop in `tree/loop.py`."""
