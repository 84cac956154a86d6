"""Arrays in, arrays out: splines, linear algebra and the integration of linear ODEs."""
