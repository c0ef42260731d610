"""Checks of compose's answers and statuses against CVXPY with Clarabel, and against known solutions."""
