"""Reading a model's structure: what depends on a process, and how, is proved from its graph."""
