"""What every layer needs: argument checks, random draws and safe files."""
