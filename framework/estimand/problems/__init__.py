"""Problems: integrals, expectations, recorded samples, and problems made from others."""
