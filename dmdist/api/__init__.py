"""What a user calls. `dmdist` itself has every public name, and this passes them on."""

from dmdist import __getattr__ as __getattr__
