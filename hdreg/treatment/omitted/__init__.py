"""What follows an effect: its decomposition, stability, sensitivity and randomization test.

Start with origin.py, which rebuilds the model behind an effect. With few controls, or for double
selection, all of this is least squares. Otherwise it rests on the mixed model of mixed.py.
"""
