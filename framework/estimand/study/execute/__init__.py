"""Computing the cells of a study: in this process, in local processes or on a cluster."""
