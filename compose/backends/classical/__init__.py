"""Methods that are written against the pieces of f(x) + g(x) + h(Kx): the classical ones, and users' own."""
