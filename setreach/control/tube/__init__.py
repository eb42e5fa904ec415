"""Tube MPC: ordinary LQ MPC under constraints that are tightened by the disturbances."""

from .mpc import TubeMPC
from .plan import Plan

__all__ = ["Plan", "TubeMPC"]
