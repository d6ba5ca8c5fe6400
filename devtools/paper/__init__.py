"""The paper's tables, as printed and as we compute them."""
