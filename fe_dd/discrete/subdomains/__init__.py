"""Restricts a system to subdomains or patches."""
