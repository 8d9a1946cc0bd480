"""The access decision facility: Table 3, the policy modules, the meta-policy, and questions about a policy."""
