"""PARAFAC2: runs whose rows shift, or differ in number."""
