"""What a user calls. `dmdist` itself has every public name."""
