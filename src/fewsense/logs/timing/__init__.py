"""Which columns hold the time, what each stamp means, and the grid of steps that suits them."""
