"""The KKT conditions, and the factorisations of KKT systems."""
