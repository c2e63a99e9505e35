"""Reading .nl files and differentiating them, for `sparsebox.ampl`."""
