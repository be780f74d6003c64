"""What a study is: its file, its sweep, its channels and its methods."""
