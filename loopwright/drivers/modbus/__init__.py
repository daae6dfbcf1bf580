"""Modbus, on top of pymodbus."""
