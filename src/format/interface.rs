//! What a format supplies to the registry.

use super::{Analysis, CreateOptions, Options};
use crate::device::{Device, Overlay, Shared};
use crate::error::Result;

pub struct Format {
    /// What `--format` calls it.
    pub names: &'static [&'static str],
    pub probe: fn(&dyn Device) -> Likelihood,
    /// Decodes and checks. Fails only if no geometry can be found.
    pub open: fn(&Shared, &Options) -> Result<Analysis>,
    /// `None` for a format that can only be read.
    pub create: Option<Formatter>,
}

/// Makes an empty volume.
pub type Formatter = fn(&CreateOptions) -> Result<Overlay>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Likelihood {
    No,
    /// The header is damaged, but other structures leave no reasonable doubt.
    Damaged,
    Sure,
}
