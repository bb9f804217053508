//! Changing an image: a [`plan`] is made and proved in memory, and the [`journal`] writes it.

pub mod journal;
pub mod plan;
