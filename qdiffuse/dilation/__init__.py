"""The linear algebra of the dilation. Nothing here knows of circuits."""
