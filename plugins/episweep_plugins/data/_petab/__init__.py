"""PEtab problems of format 1, with SBML models."""
