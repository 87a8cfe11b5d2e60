"""Subdomains that meet through penalties, solved by a system for their interfaces."""

from fe_dd.methods.interface_system.method import InterfaceSystem

__all__ = ["InterfaceSystem"]
