"""One reader for each kind of file. Each returns arrays by name, with what describes them as scalars."""
