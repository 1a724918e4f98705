"""Runs the sandbox's programs, and restarts those that die."""

from keytoll_sandbox.supervisor.process import Layer, Program
from keytoll_sandbox.supervisor.supervisor import Supervisor

__all__ = ["Layer", "Program", "Supervisor"]
