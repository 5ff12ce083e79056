//! Likely slips of operators, and commands that are cut short.
