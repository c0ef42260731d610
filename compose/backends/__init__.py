"""The methods, the driver that runs them and the optimality test that stops them."""
