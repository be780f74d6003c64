"""One reader per file format. Each gives a tree of variables and reads no more than it must."""
