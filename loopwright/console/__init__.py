"""The HTTP API and the web page, in a process of their own."""
