"""The command line: each subcommand reads options, makes one call and prints."""
