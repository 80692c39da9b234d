//! The stub plugin.
