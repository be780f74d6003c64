"""How a study is stored: the result folder, its manifest and its chunks."""
