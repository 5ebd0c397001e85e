def read_field(): pass
