"""Request and reply schemas. Each is defined once and serialized without conversion."""
