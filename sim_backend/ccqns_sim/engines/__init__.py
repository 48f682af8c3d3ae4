"""Engines that turn a device and a timeline into a Bloch map."""
