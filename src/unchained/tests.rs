//! Placing files with no chain.
