"""Following a curve of solutions in one parameter, through folds and kinks."""
