"""The checks on a fit that several results share. Each yields a caution if it fires."""
