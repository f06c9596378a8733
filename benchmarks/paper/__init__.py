"""The paper's experiments. The `README.md` of this folder describes them."""
