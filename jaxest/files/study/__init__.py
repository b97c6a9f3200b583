"""Study files: a problem written as TOML, for those who do not program."""
