"""``python -m qdiffuse`` is the ``qdiffuse`` command."""

from qdiffuse.cli.main import main

if __name__ == "__main__":
    main()
