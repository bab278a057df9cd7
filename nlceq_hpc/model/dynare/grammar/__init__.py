"""The grammar of a Dynare file, from tokens to a syntax tree."""
