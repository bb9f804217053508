//! The recovery rules of all formats: what was destroyed, where a file lies, and how sure that is.

pub mod boundaries;
pub mod budget;
pub mod chains;
pub mod content;
pub mod destroyed;
pub mod directory;
pub mod found;
pub mod placement;
pub mod unchained;
