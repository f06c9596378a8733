"""The paper's experiments. `docs/paper.md` describes them."""
