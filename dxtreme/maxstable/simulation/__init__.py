"""Simulating max-stable fields, and the joint risks that follow."""
