"""Classical calculations to check the package against. They import nothing from it."""
