"""Option quotes, their implied volatilities, and the fit of a model to them."""
