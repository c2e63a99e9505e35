"""How a solution moves with the parameters of its problem."""
