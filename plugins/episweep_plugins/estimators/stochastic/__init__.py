"""Methods for epidemics in which chance drives transmission."""
