"""How likely a cast part is to fail, when, where and why."""
