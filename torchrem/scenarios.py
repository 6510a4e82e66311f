"""Simulate data with known effects."""

from torchrem.simulation.scenarios import Scenario, classrooms, core_periphery

__all__ = ["Scenario", "classrooms", "core_periphery"]
