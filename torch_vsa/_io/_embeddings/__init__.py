"""Readers of GloVe, word2vec, fastText, CSV and TSV files."""
