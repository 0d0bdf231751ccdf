"""The rule compiler and the table differ. They are pure functions, with no OpenFlow library."""
