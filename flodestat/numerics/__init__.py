"""Arrays in, arrays out: splines, linear algebra, optimisation and integration of ODEs."""
