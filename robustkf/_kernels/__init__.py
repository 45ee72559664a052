"""The compiled units, as `<unit>_<build>`. Their sources are in the folders beside this file."""
