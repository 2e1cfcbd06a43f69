"""Classical calculations that the tests and the benchmarks check the package against.

They import nothing from the package. The folder ``trials`` runs it beside them.
"""
