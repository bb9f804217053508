//! What the front ends share: opening, repairing, extracting and rescuing.

pub mod address;
pub mod diff;
pub mod export;
pub mod filter;
pub mod image;
pub mod metadata;
#[cfg(fuse)]
pub mod record;
pub mod repair;
pub mod replay;
pub mod rescue;
pub mod set;
