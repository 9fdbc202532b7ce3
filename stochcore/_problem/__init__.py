"""Problems, their distributions and results: data, with no solver in it."""
