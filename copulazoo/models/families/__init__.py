"""Copula families: one short declaration each, and the machinery that completes them."""
