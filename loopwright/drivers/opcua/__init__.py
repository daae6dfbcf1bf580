"""OPC UA, on top of asyncua, which is slow to import and so is loaded only to connect."""
