"""A whole model as a tool states it, and its restatement for `mcp` or `minimize`."""
