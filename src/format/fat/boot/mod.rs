//! The boot area: finding the geometry, and checking the sectors that state it.

pub mod check;
pub mod evidence;
pub mod locate;
