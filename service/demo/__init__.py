"""Simulated plants behind Modbus servers, a broker, and the real daemon, in one process."""

from service.demo.demo import Demo

__all__ = ["Demo"]
