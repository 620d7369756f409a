"""Problems: integrals, expectations, recorded samples and options."""
