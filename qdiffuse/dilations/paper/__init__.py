"""The paper's dilation: a hop on a chain, a weak step on two ancillas, and a refresh."""
