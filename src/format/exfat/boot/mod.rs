//! The boot regions: finding the geometry, and checking and writing them.

pub mod check;
mod infer;
pub mod locate;
pub mod region;
