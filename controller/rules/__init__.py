"""The rule compilers and the table differ. They are pure functions, with no OpenFlow library."""
