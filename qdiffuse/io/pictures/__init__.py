"""Reading pictures, alone or by the folder."""
