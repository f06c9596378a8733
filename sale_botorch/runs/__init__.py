"""`SALE` and `infer`, which join the algorithm, its storage and the calls."""
