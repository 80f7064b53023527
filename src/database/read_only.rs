//! Looking at a directory that another process may have open.
