"""Kaldi's own formats: tables, models, graphs and the files of a recipe's folders."""
