"""SALE inside other programs: a plain BoTorch loop, and Cobaya with CAMB."""
