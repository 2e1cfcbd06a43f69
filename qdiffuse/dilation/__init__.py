"""The linear algebra of the dilation, which embeds a non-unitary step in a unitary on a larger space."""
