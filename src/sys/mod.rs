//! Every call to the host system.

pub mod parallel;
