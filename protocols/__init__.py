"""What crosses between an agent and the coordinator, and how it travels."""
