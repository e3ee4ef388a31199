"""Our own files: the container, atomic writes, the journal and provenance."""
